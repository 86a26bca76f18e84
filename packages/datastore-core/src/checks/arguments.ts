import {
  type AbortOptions,
  type Datastore,
  InvalidKeyError,
  InvalidParametersError,
  InvalidValueError,
  Key,
  type KeyShape,
} from '@stowage/interface-datastore'
import { describeKey } from './failure.js'

const NO_OPTIONS: AbortOptions = Object.freeze({})
const strictUtf8 = new TextDecoder('utf-8', { fatal: true })

export function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value)
  const kind = typeof value === 'object' ? value.constructor?.name || 'Object' : typeof value
  return `${/^[AEIO]/.test(kind) ? 'an' : 'a'} ${kind}`
}

export function toKey(key: unknown): Key {
  if (key instanceof Key) return key
  const converted = typeof key === 'string' || ArrayBuffer.isView(key) ? null : Key.asKey(key)
  if (converted !== null) return converted
  throw new InvalidKeyError(`Expected a Key, got ${kindOf(key)}. Make one with new Key(textOrBytes).`)
}

export function isBytes(value: unknown): value is Uint8Array {
  return ArrayBuffer.isView(value) && (value as Uint8Array)[Symbol.toStringTag] === 'Uint8Array'
}

export function toValue(value: unknown, key: Key): Uint8Array {
  if (isBytes(value)) return value
  throw new InvalidValueError(
    `The value for ${describeKey(key)} must be a Uint8Array, not ${kindOf(value)}. Encode text with TextEncoder.`,
  )
}

export function toOptions(options: AbortOptions | undefined): AbortOptions {
  if (typeof options === 'object' && options !== null && 'aborted' in options) {
    throw new InvalidParametersError('Pass a signal as { signal }, not by itself.')
  }
  const signal = options?.signal
  if (signal === undefined || signal === null) return NO_OPTIONS
  if (typeof signal.addEventListener === 'function') return { signal }
  throw new InvalidParametersError(`options.signal must be an AbortSignal, not ${kindOf(signal)}.`)
}

export function checkStore(store: Datastore, taker: string): Datastore {
  const has = (call: string): boolean => typeof store?.[call as 'get'] === 'function'
  if (['queryKeys', 'getSize', 'open'].every(has)) return store
  if (!has('queryKeys') && !has('getAll'))
    throw new InvalidParametersError(`${taker} takes a Datastore, not ${kindOf(store)}.`)
  const [theirs, adapter] = has('getAll') ? ['blockstore', 'fromBlockstore'] : ['datastore', 'fromDatastore']
  throw new InvalidParametersError(
    `${taker} takes a Datastore, and ${kindOf(store)} lacks some of its calls. If it is written for ` +
      `interface-${theirs}, pass it through ${adapter} of @stowage/helia.`,
  )
}

export function checkTtl(ttl: number): void {
  if (typeof ttl === 'number' && ttl > 0 && !Number.isNaN(new Date(Date.now() + ttl).getTime())) return
  throw new InvalidParametersError(
    `A time to live is a positive number of milliseconds that a Date can reach, not ${typeof ttl === 'number' ? ttl : kindOf(ttl)}.`,
  )
}

export function segmentCount(key: Key): number {
  const bytes = key.toString('latin1')
  return bytes === '/' ? 0 : bytes.split('/').length - 1
}

/** Why a key does not fit a shape, or `undefined` if it does. */
export function misfit(key: Key, { minSegments, maxBytes, textOnly }: KeyShape): string | undefined {
  const { length } = key.toString('latin1')
  if (maxBytes !== undefined && length > maxBytes)
    return `it has ${length} bytes, and the limit is ${maxBytes}`
  if (minSegments !== undefined && segmentCount(key) < minSegments) {
    return `it needs at least ${minSegments} segments`
  }
  try {
    if (textOnly) strictUtf8.decode(key.uint8Array())
    return undefined
  } catch {
    return 'it is not valid UTF-8 (Key.fromBinary encodes any bytes)'
  }
}

export function sameValue(a: Uint8Array | null, b: Uint8Array | null): boolean {
  if (a === null || b === null) return a === b
  return a.length === b.length && a.every((byte, at) => byte === b[at])
}
