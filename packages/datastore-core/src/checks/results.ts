import { Key } from '@stowage/interface-datastore'
import type { Entry } from '../base/store-types.js'
import { isBytes, kindOf } from './arguments.js'

// What a primitive returns is checked too, so that a slip in a custom store is named where it happens.

export function checkedValue(value: unknown): Uint8Array | undefined {
  if (value === undefined || value === null) return undefined
  if (isBytes(value)) return value
  throw new TypeError(`the store gave ${kindOf(value)} as a value, not a Uint8Array`)
}

export function checkedEntry(entry: Entry): Entry {
  const key = typeof entry?.key === 'object' ? Key.asKey(entry.key) : null
  if (key === null)
    throw new TypeError(`_iterate must yield { key } with a Key, but its key was ${kindOf(entry?.key)}`)
  return { key, value: checkedValue(entry.value) }
}
