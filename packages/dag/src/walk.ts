import { hasCode, TimeSlice, throwIfAborted } from '@stowage/datastore-core/internal'
import type { AbortOptions, Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { BlockFormats } from './block-formats.js'
import { isInline } from './block-keys.js'
import { ByteMap } from './byte-map.js'
import type { BlockProblem } from './errors.js'
import { awaitedLater } from './read-ahead.js'
import { Visits } from './visits.js'

/** How many blocks are read at once, and how many are visited in one page. */
const MAX_READS = 32
const MAX_STEPS = 256
/** In order: how many of the next blocks are read at once, and how many may be waiting on all levels together. */
const WINDOW = 8
const MAX_WAITING = 48

/** A block to visit, and how many levels of links to follow from it. */
export interface WalkItem {
  cid: CID
  root: CID
  depth: number
}

/** A block that has been visited. With a fault, its links are unknown. */
export interface Step extends WalkItem {
  fault?: { problem: BlockProblem; cause?: unknown } | undefined
  /** Only with `inOrder`. */
  bytes?: Uint8Array | undefined
}

export interface WalkSource {
  readonly formats: BlockFormats
  /** Whether `find` has checked the bytes against their CID. */
  readonly hashOnRead?: boolean
  /** `undefined` for an absent block. A failure with the code `ERR_GET_FAILED` is a fault, and any other ends the walk. */
  find(cid: CID, options: AbortOptions): Promise<Uint8Array | undefined>
}

export interface WalkOptions extends AbortOptions {
  /** To share among walks, which then pass over what the earlier ones have met. */
  visits?: { isNew(cid: CID, depth: number, root: CID): boolean } | undefined
  /** Names more blocks that have no links, and so need not be read. */
  isLeaf?: ((cid: CID) => boolean) | undefined
  /** Runs before a block is looked at. */
  before?: ((item: WalkItem) => Promise<unknown> | undefined) | undefined
  /** Notes the faults of blocks whose links are not followed. Without it, they are taken on trust. */
  checkLeaves?: ((leaves: Step[]) => Promise<unknown>) | undefined
  readsAtOnce?: number | undefined
  /** Visits each CID once, strictly in the order of the links, and gives every block's bytes. It heeds no other option. */
  inOrder?: boolean | undefined
}

interface Pending extends Step {
  reading?: Promise<Uint8Array | undefined> | undefined
}

export const rootAt = (cid: CID, depth = Infinity): WalkItem => ({ cid, root: cid, depth })

/**
 * Visits all that pages of roots lead to, depth first, and yields the steps in pages. Of each page of roots, the last
 * comes first. A block that is read is checked against its hash, since damage could hide links.
 */
export async function* walk(
  source: WalkSource,
  roots: Source<WalkItem[]>,
  options: WalkOptions,
): AsyncGenerator<Step[]> {
  const { signal, before, checkLeaves, inOrder } = options
  const read = (step: Step): Promise<Uint8Array | undefined> =>
    readChecked(source, step, { signal }).catch(noteUnreadable(step))
  const takeSteps = inOrder ? takingInOrder(read) : takingPages(source.formats, options)
  const timeSlice = new TimeSlice()
  for await (const due of roots) {
    while (due.length > 0) {
      throwIfAborted(signal)
      const steps = takeSteps(due)
      const waits = before === undefined ? [] : steps.map(before).filter((wait) => wait !== undefined)
      if (waits.length > 0) await Promise.all(waits)

      const nodes = steps.filter(({ depth }) => depth > 0)
      const leaves = checkLeaves ? steps.filter(({ depth, cid }) => depth <= 0 && !isInline(cid)) : []
      // No read outlasts the walk, even if another fails.
      const reads = nodes.map((node) => node.reading ?? read(node))
      const checked = leaves.length > 0 ? checkLeaves?.(leaves) : undefined
      const [contents] = await Promise.all([Promise.all(reads), checked]).catch(async (error) => {
        await Promise.allSettled([...reads, checked])
        throw error
      })
      for (const [at, bytes] of contents.entries()) {
        const node = nodes[at] as Step
        if (inOrder) node.bytes = bytes
        if (bytes !== undefined) follow(source.formats, node, bytes, due)
        // One large directory takes milliseconds to decode.
        if (timeSlice.isDue) await timeSlice.yieldIfDue()
      }
      yield steps
      if (timeSlice.isDue) await timeSlice.yieldIfDue()
    }
  }
}

/** Takes as many blocks off the stack as can be looked at together. */
function takingPages(formats: BlockFormats, options: WalkOptions): (due: Pending[]) => Pending[] {
  const { visits = new Visits(), isLeaf, readsAtOnce = MAX_READS } = options
  return (due) => {
    const steps: Pending[] = []
    for (let reads = 0; due.length > 0 && reads < readsAtOnce && steps.length < MAX_STEPS; ) {
      const item = due.pop() as Pending
      if (formats.isLeaf(item.cid) || isLeaf?.(item.cid)) item.depth = 0
      if (!visits.isNew(item.cid, item.depth, item.root)) continue
      if (item.depth > 0) reads++
      steps.push(item)
    }
    return steps
  }
}

/** Takes one block off the stack, and begins to read those that will probably follow it. */
function takingInOrder(read: (step: Step) => Promise<Uint8Array | undefined>): (due: Pending[]) => Pending[] {
  const visited = new ByteMap()
  let waiting = 0
  return (due) => {
    for (const next of due.slice(-WINDOW).reverse()) {
      if (next.reading || visited.has(next.cid.bytes) || (waiting >= MAX_WAITING && next !== due.at(-1)))
        continue
      next.reading = awaitedLater(read(next))
      waiting++
    }
    const item = due.pop() as Pending
    if (item.reading !== undefined) waiting--
    if (visited.has(item.cid.bytes)) return []
    visited.set(item.cid.bytes)
    return [item]
  }
}

/** Gives a block's bytes, or notes its fault. */
async function readChecked(
  source: WalkSource,
  step: Step,
  options: AbortOptions,
): Promise<Uint8Array | undefined> {
  const { cid } = step
  const bytes = isInline(cid) ? cid.multihash.digest : await source.find(cid, options)
  if (bytes === undefined) step.fault = { problem: 'missing' }
  else if (!source.hashOnRead && (await source.formats.matches(cid, bytes)) === false)
    step.fault = { problem: 'damaged' }
  return step.fault === undefined ? bytes : undefined
}

function follow(formats: BlockFormats, node: Step, bytes: Uint8Array, due: WalkItem[]): void {
  const { cid, root, depth } = node
  try {
    for (const link of formats.linksOf(cid, bytes).reverse()) due.push({ cid: link, root, depth: depth - 1 })
  } catch (cause) {
    node.fault = { problem: 'undecodable', cause }
  }
}

/** Notes a failed read as a step's fault, and throws any other error. */
export function noteUnreadable(step: Step): (cause: unknown) => undefined {
  return (cause) => {
    if (!hasCode(cause, 'ERR_GET_FAILED')) throw cause
    step.fault = { problem: 'unreadable', cause }
  }
}
