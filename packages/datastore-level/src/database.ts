import type { AbstractLevel } from 'abstract-level'

export type Database = AbstractLevel<string | Uint8Array, Uint8Array, Uint8Array> & {
  /** On IndexedDB, which keeps the lengths of its values. */
  getSize?(name: Uint8Array): Promise<number | undefined>
}
/** A put, or a delete if `value` is `null`. `name` has a character for each byte of the key. */
export type Operation = { name: string; value: Uint8Array | null }

/** Named on every call, because a database that was passed in may have other defaults. */
export const BINARY = { keyEncoding: 'view', valueEncoding: 'view' } as const
/** Names that no key has, since every key begins with a slash. */
export const [BEFORE_KEYS, AFTER_KEYS] = ['.stowage', '0stowage']

export function bytesOf(latin1: string): Uint8Array {
  const bytes = new Uint8Array(latin1.length)
  for (let at = 0; at < bytes.length; at++) bytes[at] = latin1.charCodeAt(at)
  return bytes
}

/** Turns what is in memory into a table, and compacts up to `end`. A failure shows only in the next write. */
export function compact(db: Database, end = BEFORE_KEYS): Promise<void> {
  const level = db as Database & { compactRange(start: string, end: string): Promise<void> }
  return level.compactRange(BEFORE_KEYS, end)
}
