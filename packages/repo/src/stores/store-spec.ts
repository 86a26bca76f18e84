import { InvalidConfigError, quote } from '@stowage/datastore-core/internal'
import { type Config, fieldOf, isRecord } from '../config/json.js'
import {
  type FolderLeaf,
  type Leaf,
  type Part,
  type ReadField,
  STORE_KINDS,
  typeOf,
  unsupported,
} from './store-kinds.js'

export type { FolderLeaf, Leaf }

/** `Datastore.Spec`, reduced to what decides where data lies. This is also the form of `datastore_spec`. */
export type StoreSpec = Leaf | { type: 'mount'; mounts: Array<StoreSpec & { mountpoint: string }> }

/** The stores that `ipfs init` makes. */
export const DEFAULT_LEAVES: Record<Part, FolderLeaf> = {
  blocks: { type: 'flatfs', path: 'blocks', shardFunc: '/repo/flatfs/shard/v1/next-to-last/2' },
  datastore: { type: 'levelds', path: 'datastore' },
}

/** One store of a `Datastore.Spec`, with the settings that only Kubo reads. */
export function mountOf(mountpoint: string, leaf: Leaf): Config {
  const type = typeOf(leaf)
  return { mountpoint, ...leaf, type, ...STORE_KINDS.get(type)?.kuboSettings }
}

export function mountSpec(
  blocks: Leaf = DEFAULT_LEAVES.blocks,
  datastore: Leaf = DEFAULT_LEAVES.datastore,
): Config {
  return { mounts: [mountOf('/blocks', blocks), mountOf('/', datastore)], type: 'mount' }
}

/** Gives each store of a `Datastore.Spec` the settings without which Kubo refuses it. */
export function addRequiredSettings(spec: unknown): void {
  const kind = STORE_KINDS.get(fieldOf(spec, 'type') as string)
  for (const name of kind?.requiredSettings ?? []) (spec as Config)[name] ??= kind?.kuboSettings?.[name]
  if (isRecord(spec) || Array.isArray(spec)) Object.values(spec).forEach(addRequiredSettings)
}

export function specOf(config: Config, configPath: string): StoreSpec {
  const invalid = (where: string, problem: string, cause?: unknown): InvalidConfigError =>
    new InvalidConfigError(`${where} in ${configPath} ${problem}`, { cause })

  const reduce = (node: unknown, where: string): StoreSpec => {
    if (!isRecord(node)) {
      throw invalid(
        where,
        'is missing or not an object. It has to describe the stores, as datastore_spec does.',
      )
    }
    const field: ReadField = (name, clean = (text) => text) => {
      const value = node[name]
      if (typeof value !== 'string' || value === '') throw invalid(where, `needs "${name}" as text.`)
      try {
        return clean(value)
      } catch (cause) {
        throw invalid(`${where}.${name}`, `is wrong: ${(cause as Error).message}`, cause)
      }
    }
    const type = field('type')
    if (type === 'measure' || type === 'log') return reduce(node.child, `${where}.child`)
    if (type !== 'mount') {
      const kind = STORE_KINDS.get(type)
      if (kind === undefined) throw unsupported(type, `Datastore.Spec in ${configPath}`)
      return kind.parse(type, field)
    }
    if (!Array.isArray(node.mounts)) throw invalid(where, 'needs "mounts" as a list.')
    const mounts = node.mounts.map((mount, at) => {
      const mountpoint = fieldOf(mount, 'mountpoint')
      if (typeof mountpoint !== 'string')
        throw invalid(`${where}.mounts.${at}`, 'needs "mountpoint" as text.')
      return { ...reduce(mount, `${where}.mounts.${at}`), mountpoint: cleanKey(mountpoint) }
    })
    return { type, mounts: mounts.sort((a, b) => (a.mountpoint < b.mountpoint ? 1 : -1)) }
  }
  return reduce(fieldOf(config.Datastore, 'Spec'), 'Datastore.Spec')
}

/** The stores of a spec by mount point. Refuses a spec that Stowage cannot serve. */
export function leavesOf(spec: StoreSpec, configPath: string): Map<string, Leaf> {
  const leaves = new Map<string, Leaf>()
  const paths = new Set<string>()
  const where = `Datastore.Spec in ${configPath}`
  const add = (node: StoreSpec, mountpoint: string): void => {
    if ('mounts' in node) {
      for (const mount of node.mounts) add(mount, cleanKey(mountpoint + mount.mountpoint))
      return
    }
    const type = typeOf(node)
    const path = 'path' in node ? cleanPath(node.path) : undefined
    if (leaves.has(mountpoint) || (path !== undefined && paths.has(path))) {
      throw new InvalidConfigError(
        `${where} has two stores with one mount point or path, at ${quote(mountpoint)}. Give each its own.`,
      )
    }
    if (mountpoint.startsWith('/blocks/')) throw unsupported(`${type} at ${mountpoint}`, where)
    if (path !== undefined) paths.add(path)
    const { mountpoint: _, ...leaf } = node as Leaf & { mountpoint?: string }
    leaves.set(mountpoint, leaf)
  }
  add(spec, '/')
  return leaves
}

function cleanKey(key: string): string {
  return cleanPath(`/${key}`)
}

/** As Go cleans a path or a key. */
function cleanPath(path: string): string {
  const root = path.startsWith('/') ? '/' : ''
  const names: string[] = []
  for (const name of path.split('/')) {
    if (name === '..' && (root !== '' || (names.at(-1) ?? '..') !== '..')) names.pop()
    else if (name !== '' && name !== '.') names.push(name)
  }
  return root + names.join('/')
}
