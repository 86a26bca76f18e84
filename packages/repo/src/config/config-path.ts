import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { type Config, fieldOf, isRecord, setField } from './json.js'

/** `'a.b.c'`, or `['a', 'b.example', 'c']` for names with dots. A number picks an item of a list. */
export type ConfigPath = string | ReadonlyArray<string | number>

export function parsePath(path: ConfigPath): string[] {
  if (typeof path === 'string' && !path.split('.').includes('')) return path.split('.')
  const isName = (name: unknown): boolean => typeof name === 'string' || Number.isInteger(name)
  if (Array.isArray(path) && path.length > 0 && path.every(isName)) return path.map(String)
  throw new InvalidParametersError(
    `${quote(path)} is not a config path. Write 'a.b.c', or ['a', 'b.example'] for names with dots.`,
  )
}

export function showPath(names: string[]): string {
  return names.some((name) => name.includes('.'))
    ? `[${names.map((name) => quote(name)).join(', ')}]`
    : quote(names.join('.'))
}

const isIndex = (name: string): boolean => /^(0|[1-9]\d*)$/.test(name)

function childOf(parent: unknown, name: string): unknown {
  return Array.isArray(parent) && isIndex(name) ? parent[Number(name)] : fieldOf(parent, name)
}

export function valueAt(config: Config, names: string[]): unknown {
  return names.reduce<unknown>(childOf, config)
}

/** Makes the objects on the way, also in the place of `null`, which is how Kubo writes an empty section. */
export function setAt(config: Config, names: string[], value: unknown): void {
  let parent: unknown = config
  for (const [at, name] of names.entries()) {
    const fits = Array.isArray(parent) ? isIndex(name) && Number(name) <= parent.length : isRecord(parent)
    if (!fits) {
      const found = Array.isArray(parent) ? `a list of ${parent.length}` : `a ${typeof parent}`
      throw new InvalidParametersError(
        `Cannot set ${showPath(names)}: ${showPath(names.slice(0, at))} is ${found}. Set or delete that first.`,
      )
    }
    const child = at === names.length - 1 ? value : (childOf(parent, name) ?? {})
    setField(parent as object, name, child)
    parent = child
  }
}

/** Tells whether there was anything to delete. */
export function deleteAt(config: Config, names: string[]): boolean {
  if (valueAt(config, names) === undefined) return false
  const parent = valueAt(config, names.slice(0, -1))
  const name = names.at(-1) as string
  if (Array.isArray(parent)) parent.splice(Number(name), 1)
  else delete (parent as Config)[name]
  return true
}
