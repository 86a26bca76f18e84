import { mapAhead } from '@stowage/dag/internal'
import {
  checkCall,
  inGroups,
  pagesOf,
  printable,
  quote,
  readMany,
  withAdvice,
} from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  Key,
  type KeyRange,
  type Pair,
  type Source,
} from '@stowage/interface-datastore'
import { equals } from 'multiformats/bytes'
import type { CID } from 'multiformats/cid'
import { MoveFailedError } from '../errors.js'
import { GENERATION_FILE, GENERATION_KEY } from '../generation/generation-keys.js'
import type { DataStores } from '../stores/backends.js'

/** The source is read while the target looks up the pages before. */
const PAGES_AT_ONCE = 3
/** Pages vary in length with the source's pace, and reports of progress should not. */
const PAIRS_PER_REPORT = 64
/** The value of each changes at every opening, so an earlier attempt has left another. */
const GENERATIONS: Record<string, Key> = { datastore: GENERATION_KEY, root: GENERATION_FILE }

/** Node compares many times as fast as a loop does. */
const areEqual: typeof equals =
  globalThis.Buffer === undefined ? equals : (a, b) => Buffer.compare(a, b) === 0

export interface MoveProgress {
  /** What is being moved, such as `'blocks'` or `'pins'`. */
  part: string
  phase: 'copy' | 'verify'
  /** Entries of that part so far in this phase. */
  count: number
}

/** Something of the source that a copy lacks. */
export interface LeftOut {
  path: string
  reason: string
}

export interface MoveOptions extends AbortOptions {
  onProgress?: { method(progress: MoveProgress): void }['method'] | undefined
  /** Is called for each block that is copied unchecked, because its hash function is unknown. */
  onUnchecked?: { method(cid: CID): void }['method'] | undefined
  /** `copyTo` and `backup` call it for each thing that they have not copied. The default prints a warning. */
  onLeftOut?: { method(leftOut: LeftOut): void }['method'] | undefined
}

/** `others` are the options that a call has beside those of every move. */
export function checkMoveOptions(
  call: string,
  options: MoveOptions,
  others: Record<string, 'any' | 'boolean' | 'number'> = {},
): void {
  checkCall(call, options, {
    ...others,
    onProgress: 'function',
    onUnchecked: 'function',
    onLeftOut: 'function',
  })
}

/** Gives the system's errors, which no store has explained, a type and a way out. */
export async function explained<T>(path: string, move: Promise<T>): Promise<T> {
  try {
    return await move
  } catch (cause) {
    if (!(cause instanceof Error && 'syscall' in cause)) throw cause
    throw withAdvice(
      new MoveFailedError(
        `The move in repo ${path} has stopped: ${printable(cause.message)}. Nothing is lost.`,
        { cause },
      ),
      { kind: 'repeatMove', text: 'Mend that, then call it again.' },
    )
  }
}

interface Copy extends MoveOptions {
  part: string
  /** Whether what the target holds already may be replaced. Otherwise it has to be a part of the source. */
  replaces: boolean
  /** Keys that are no part of it, in either store. */
  skips?(key: Key): boolean
  /** Ranges that have all the keys that are not skipped, so that the source need not read the others. */
  ranges?: KeyRange[] | undefined
  /** Sees each pair of the source once, before it is written, and may reject. */
  check?: ((pair: Pair) => Promise<void>) | undefined
}

/** Makes one store hold just what another does. It goes on from whatever an earlier attempt has left. */
export async function copyStore(from: Datastore, to: Datastore, copy: Copy): Promise<void> {
  const { signal, skips = () => false, ranges = [{}] } = copy
  let isEmpty = true
  for await (const keys of pagesOf(to.queryKeys({}, { signal }))) {
    isEmpty = false
    await Promise.all(
      keys.map(async (key) => {
        if (skips(key) || (await from.has(key, { signal }))) return
        if (!copy.replaces) throw occupied(copy.part, key)
        await to.delete(key, { signal })
      }),
    )
  }
  const filters = [({ key }: { key: Key }) => !skips(key)]
  async function* pairs(): AsyncGenerator<Pair> {
    for (const range of ranges) yield* from.query({ range, filters }, { signal })
  }
  await copyPairs(pairs, to, copy, isEmpty)
}

/** Writes the pairs that a store lacks, flushes it, and then reads every one back. */
export async function copyPairs(
  pairs: () => Source<Pair>,
  to: Datastore,
  copy: Copy,
  isEmpty = false,
): Promise<void> {
  const { part, signal, onProgress, check } = copy
  async function* differing(phase: MoveProgress['phase']): AsyncGenerator<Pair> {
    let count = 0
    let generation: Pair | undefined
    const lookUp = async (page: Pair[]): Promise<{ page: Pair[]; found: Array<Uint8Array | undefined> }> => {
      if (check !== undefined && phase === 'copy') await Promise.all(page.map(check))
      const keys = page.map(({ key }) => key)
      return { page, found: isEmpty && phase === 'copy' ? [] : await readMany(to, keys, { signal }) }
    }
    const pages = inGroups(pairs(), (pair) => pair, signal ?? new AbortController().signal)
    for await (const { page, found } of mapAhead(pages, PAGES_AT_ONCE, lookUp)) {
      for (const [at, pair] of page.entries()) {
        const stored = found[at]
        if (stored === undefined || !areEqual(stored, pair.value)) {
          if (GENERATIONS[part]?.equals(pair.key)) generation = pair
          else if (stored?.length && !copy.replaces && phase === 'copy') throw occupied(part, pair.key)
          else yield pair
        }
        if (++count % PAIRS_PER_REPORT === 0) onProgress?.({ part, phase, count })
      }
    }
    if (count % PAIRS_PER_REPORT > 0) onProgress?.({ part, phase, count })
    // Last, so that a store which turns out to be another repo's keeps its own.
    if (generation !== undefined) yield generation
  }

  for await (const _ of to.putMany(differing('copy'), { signal }));
  await to.sync({ signal })
  for await (const { key } of differing('verify')) throw notKept(part, key)
}

export function notKept(part: string, entry: unknown): MoveFailedError {
  return new MoveFailedError(
    `The copy of the ${part} does not give back ${quote(entry)} as it was written. The original is still there. ` +
      'Check the target, then try again.',
  )
}

export function occupied(part: string, key: Key): MoveFailedError {
  return new MoveFailedError(
    `The target for the ${part} holds other data, such as ${quote(key)}. Choose an empty store, or a namespace of it.`,
  )
}

/** Blocks that lie in the datastore are copied as blocks. */
export function scopeOf({ blocksInDatastore }: DataStores, part: string): Pick<Copy, 'skips' | 'ranges'> {
  if (!blocksInDatastore || part !== 'datastore') return {}
  return {
    skips: (key) => String(key).startsWith('/blocks/'),
    // The first key that begins with /blocks/, and the first after those.
    ranges: [{ lt: new Key('/blocks/\0') }, { gte: new Key('/blocks0') }],
  }
}
