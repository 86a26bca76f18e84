import { MAX_NESTING, quote, TOO_DEEP } from '@stowage/datastore-core/internal'
import { InvalidValueError } from '@stowage/interface-datastore'

/** A repo's whole config, with Kubo's field names. */
export type Config = Record<string, unknown>

export function isRecord(value: unknown): value is Config {
  return Object.prototype.toString.call(value) === '[object Object]'
}

/** A field that the object itself has, so that `constructor` and `__proto__` are names like any other. */
export function fieldOf(parent: unknown, name: string): unknown {
  return isRecord(parent) && Object.hasOwn(parent, name) ? parent[name] : undefined
}

export function setField(parent: object, name: string, value: unknown): void {
  Object.defineProperty(parent, name, { value, enumerable: true, writable: true, configurable: true })
}

/** A deep copy as JSON would give it back. What JSON would silently change or drop is refused. */
export function jsonCopy(value: unknown, what: string): unknown {
  const depths = new Map<unknown, number>()
  function check(this: Config, name: string, converted: unknown): unknown {
    // A Date or a multiaddr has a fair JSON form. A Buffer's would come back as an object of numbers.
    const item = ArrayBuffer.isView(this[name]) ? this[name] : converted
    const isLeftOut = item === undefined && name !== '' && !Array.isArray(this)
    const isScalar =
      item === null || typeof item === 'string' || typeof item === 'boolean' || Number.isFinite(item)
    if (isLeftOut || isScalar) return item
    if (Array.isArray(item) || isRecord(item)) {
      const depth = (depths.get(this) ?? 0) + 1
      if (depth > MAX_NESTING) throw new InvalidValueError(`Cannot store ${what}: it ${TOO_DEEP}.`)
      depths.set(item, depth)
      return item
    }
    const kind =
      typeof item === 'object' ? `a ${item.constructor?.name}` : typeof item === 'number' ? item : typeof item
    throw new InvalidValueError(
      `JSON cannot hold ${kind}, found ${name === '' ? 'as' : `at ${quote(name)} in`} ${what}.`,
    )
  }
  try {
    return JSON.parse(JSON.stringify(value, check))
  } catch (error) {
    if (error instanceof InvalidValueError) throw error
    throw new InvalidValueError(`JSON cannot hold ${what}: it refers to itself.`, {
      cause: error,
    })
  }
}
