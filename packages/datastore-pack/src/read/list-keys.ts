// A listing goes through the records in the order of writing. Compaction keeps that order, so a sequence number is
// all that it has to remember, and it holds no file back.
import { slices } from '@stowage/datastore-core/internal'
import type { Commit } from '../format/journal.js'
import { keyEntries } from '../format/records.js'
import type { StoredKey } from '../format/section.js'
import type { Catalog } from '../state/catalog.js'
import type { IndexFiles } from '../state/index-files.js'
import type { JournalReader } from '../state/journal-reader.js'
import { hasBit, type Segment } from '../state/segment.js'

const PAGE_KEYS = 1000

/** The sequence numbers that a listing has yet to go through. */
interface Remaining {
  cursor: number
  end: number
}

/**
 * Yields every key that is in the store from start to end. The writer's listing leaves out later records, so a loop
 * that puts keys ends. One that follows a `journal` goes on to the newest, and can meet an overwritten key twice.
 */
export async function* listKeys(
  catalog: Catalog,
  indexFiles: IndexFiles,
  journal?: JournalReader,
): AsyncGenerator<StoredKey[]> {
  const remaining: Remaining = { cursor: 0, end: journal === undefined ? catalog.layout.open.end : Infinity }
  const overwritten: StoredKey[] = []
  const observe = (commit: Commit): void => {
    overwritten.push(...unlistedKeysReplacedBy(commit, catalog, remaining))
  }
  const settled = <T>(look: () => T): T | Promise<T> => journal?.whileSettled(look) ?? look()
  if (journal === undefined) catalog.observers.add(observe)
  try {
    await journal?.refresh()
    while (remaining.cursor < remaining.end) {
      const segment = await settled(() => catalog.segments.find(({ end }) => end > remaining.cursor))
      if (segment === undefined) break
      const { count } = segment
      const stored = await indexFiles.keysOf(segment, catalog.layout.seed).catch(async (error) => {
        await journal?.refresh()
        if (!segment.isRetired) throw error
      })
      const pages = await settled(() => {
        if (
          stored === undefined ||
          segment.isRetired ||
          (segment.keys === undefined && segment.count > count)
        )
          return []
        // Only compaction puts records from both sides of a bound in one segment. Elsewhere no number is relied on.
        const range = {
          cursor: segment.first < remaining.cursor ? remaining.cursor : 0,
          end: segment.end > remaining.end && !segment.isRenumbered ? remaining.end : Infinity,
        }
        remaining.cursor = segment === catalog.layout.open ? Infinity : segment.end
        return pagesOf(segment.keys ?? stored, segment.count, segment.dead.slice(), range)
      })
      yield* pages
    }
  } finally {
    catalog.observers.delete(observe)
  }
  yield* slices(overwritten, PAGE_KEYS)
}

function* pagesOf(
  keys: Buffer,
  count: number,
  dead: Uint8Array,
  { cursor, end }: Remaining,
): Generator<StoredKey[]> {
  let page: StoredKey[] = []
  for (const { ordinal, sequence, key } of keyEntries(keys, count)) {
    if (sequence < cursor || sequence >= end || hasBit(dead, ordinal) || page.push(key) < PAGE_KEYS) continue
    yield page
    page = []
  }
  yield page
}

/** The listing would miss these: their old records are dead when it comes to them, and their new ones lie past its end. */
function unlistedKeysReplacedBy(
  { rows, kills, keys }: Commit,
  catalog: Catalog,
  { cursor, end }: Remaining,
): StoredKey[] {
  const hashes = new Set<number>()
  for (let at = 0; at < kills.length && rows.length > 0 && cursor < end; at += 2) {
    const [segment, ordinal] = [catalog.segment(kills[at] as number) as Segment, kills[at + 1] as number]
    if (segment.end > cursor && segment.first + ordinal < end) hashes.add(segment.hashOf(ordinal))
  }
  if (hashes.size === 0) return []
  return [...keyEntries(keys)]
    .filter(({ ordinal }) => hashes.has(rows[3 * ordinal] as number))
    .map(({ key }) => key.slice())
}
