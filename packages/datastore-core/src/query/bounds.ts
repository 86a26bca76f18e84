import { InvalidParametersError, Key, type KeySelector } from '@stowage/interface-datastore'
import type { Scan, Selection } from '../base/store-types.js'
import { kindOf, toKey } from '../checks/arguments.js'
import { checkFields } from '../checks/options.js'

export type Bounds = Pick<Scan, 'start' | 'end' | 'selection'>

export const SELECTOR_FIELDS = ['prefix', 'under', 'range']
export const RANGE_FIELDS = ['gt', 'gte', 'lt', 'lte'] as const

/** The UTF-8 of any text in the form of `key.toString('latin1')`. An x at each end keeps `Key` from changing slashes. */
export function latin1Of(text: string): string {
  return new Key(`/x${text}x`).toString('latin1').slice(2, -1)
}

/** Reduces `prefix`, `under` and `range` to one interval of whole-key bytes. */
export function boundsOf({ prefix, under, range }: KeySelector): Bounds {
  // Every key starts with a slash, and "0" is the byte after it.
  const bounds = { start: '/', end: '0', selection: {} as Selection }
  const narrow = (start: string, end: string): void => {
    if (start > bounds.start) bounds.start = start
    if (end < bounds.end) bounds.end = end
  }

  if (prefix !== undefined && prefix !== '') {
    if (typeof prefix !== 'string') {
      throw new InvalidParametersError(
        `prefix must be a string, not ${kindOf(prefix)}. For a Key, use under.`,
      )
    }
    // UTF-8 has no byte 0xff, so the last byte can always be raised.
    const bytes = latin1Of(prefix)
    narrow(bytes, bytes.slice(0, -1) + String.fromCharCode(bytes.charCodeAt(bytes.length - 1) + 1))
    bounds.selection.prefix = prefix
  }

  if (under !== undefined) {
    bounds.selection.under = toKey(under)
    const bytes = bounds.selection.under.toString('latin1')
    if (bytes === '/') narrow('/\0', '0')
    else narrow(`${bytes}/`, `${bytes}0`)
  }

  if (range !== undefined) {
    checkFields('a range', range, RANGE_FIELDS)
    bounds.selection.range = {}
    for (const field of RANGE_FIELDS) {
      if (range[field] === undefined) continue
      const key = toKey(range[field])
      bounds.selection.range[field] = key
      const bytes = key.toString('latin1') + (field === 'gt' || field === 'lte' ? '\0' : '')
      if (field === 'gt' || field === 'gte') narrow(bytes, '0')
      else narrow('/', bytes)
    }
  }
  return bounds
}

export function within(key: Key, { start, end }: Bounds): boolean {
  const bytes = key.toString('latin1')
  return bytes >= start && bytes < end
}
