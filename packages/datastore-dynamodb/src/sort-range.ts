import type { Scan } from '@stowage/datastore-core'
import { isText, MAX_PARTITION_BYTES, MAX_SORT_BYTES, textOf } from './key-schema.js'

/** A partition, and inclusive bounds on its sort keys. */
export interface SortRange {
  partition: string
  from: string | undefined
  to: string | undefined
}

const latin1Of = (text: string): string => Buffer.from(text).toString('latin1')
/** The greatest code point that takes no more than 0, 1, 2, 3 and 4 bytes. */
const GREATEST = [-1, 0x7f, 0x7ff, 0xffff, 0x10ffff]
const greatestIn = (room: number): number => GREATEST[Math.min(room, 4)] as number

/**
 * The part of one partition that a scan covers: `undefined` if it covers several, and `null` if it covers no
 * key that the table could hold. A prefix of one segment names a whole partition.
 */
export function sortRangeOf({ start, end, selection: { prefix } }: Scan): SortRange | null | undefined {
  const named = prefix !== undefined && /^\/[^/]+$/.test(prefix) ? latin1Of(prefix.slice(1)) : undefined
  const partition = named ?? /^\/([^/]*)\//.exec(start)?.[1]
  if (partition === undefined) return undefined
  const [first, pastLast] = [`/${partition}/`, `/${partition}0`]
  if (named === undefined && end > pastLast) return undefined
  if (
    partition === '' ||
    partition.length > MAX_PARTITION_BYTES ||
    !isText(partition) ||
    end <= first ||
    start >= pastLast
  )
    return null

  const lower = start > first ? start.slice(first.length) : undefined
  // DynamoDB takes only bounds that could be keys. Any other bound is replaced by the key just below it.
  const from = lower && (isText(lower) && lower.length <= MAX_SORT_BYTES ? lower : greatestBelow(lower))
  const to = end < pastLast ? greatestBelow(end.slice(first.length)) : undefined
  if (to === '' || (from && to && from > to)) return null
  return { partition: textOf(partition), from: from ? textOf(from) : undefined, to: to && textOf(to) }
}

/**
 * The greatest possible sort key below some bytes, or nothing. A key condition can have two bounds only if
 * both are inclusive, so an exclusive bound is replaced by this key.
 */
function greatestBelow(bound: string): string {
  let length = Math.min(bound.length - 1, MAX_SORT_BYTES)
  while (!isText(bound.slice(0, length))) length--
  const [head, rest] = [bound.slice(0, length), bound.slice(length)]

  // UTF-8 keeps the order of code points, so the last one that stays below the rest is found by halving.
  const encode = (point: number): string =>
    latin1Of(String.fromCodePoint(point >= 0xd800 && point <= 0xdfff ? 0xd7ff : point))
  let low = -1
  for (let high = greatestIn(MAX_SORT_BYTES - length); low < high; ) {
    const middle = Math.ceil((low + high) / 2)
    if (encode(middle) < rest) low = middle
    else high = middle - 1
  }
  if (low < 0) return head

  let key = head + encode(low)
  while (key.length < MAX_SORT_BYTES) key += encode(greatestIn(MAX_SORT_BYTES - key.length))
  return key
}
