import { damagedValueIn, hasCode, TimeSlice, throwIfAborted } from '@stowage/datastore-core/internal'
import type { AbortOptions, Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { BlockFormats } from './block-formats.js'
import { isInline } from './block-keys.js'
import { ByteMap } from './byte-map.js'
import type { BlockProblem } from './errors.js'
import { isLargeInline, linksBeneath } from './inline-links.js'
import { awaitedLater } from './read-ahead.js'
import { Visits } from './visits.js'
import { type WalkItem, WalkStack } from './walk-stack.js'

/** How many blocks are read at once, and how many are visited in one page. */
const MAX_READS = 32
const MAX_STEPS = 256
/** In order: how many of the next blocks are read at once, and how many may be waiting on all levels together. */
const WINDOW = 8
const MAX_WAITING = 48

export type { WalkItem }

/** A block that has been visited. With a fault, its links are unknown. */
export interface Step extends WalkItem {
  fault?: { problem: BlockProblem; cause?: unknown } | undefined
  /** Of a block that has been read or looked for. */
  size?: number | undefined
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
  /** For a walk that leads to a new pin: a CID that `formats` refuses is a fault, and its block is not looked at. */
  checksCids?: boolean | undefined
  onLinks?: ((cid: CID, links: readonly CID[]) => void) | undefined
  /** Gives the links to follow, in the place of `formats`. */
  linksOf?: ((cid: CID, bytes: Uint8Array) => CID[]) | undefined
  readsAtOnce?: number | undefined
  /** Visits each CID once, strictly in the order of the links, and gives every block's bytes. It heeds no option above. */
  inOrder?: boolean | undefined
  /** With `inOrder`: visits a CID once for each link to it. The caller has to bound the work. */
  repeats?: boolean | undefined
  /**
   * With `inOrder`, for a source that reads ahead itself. It is called before each read, with a way to list the blocks
   * that will probably come next. The walk then holds no block's bytes between its steps, and gives none.
   */
  onUpcoming?: ((upcoming: (most: number) => CID[]) => void) | undefined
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
  const { signal, before, checkLeaves, inOrder, onUpcoming } = options
  const read = (step: Step): Promise<Uint8Array | undefined> =>
    readChecked(source, step, { signal }).catch(noteUnreadable(step))
  const takeSteps = inOrder ? takingInOrder(read, options) : takingPages(source.formats, options)
  const timeSlice = new TimeSlice()

  // A function of its own, because a paused generator keeps all of its variables alive.
  async function visitNext(due: WalkStack): Promise<Step[]> {
    const steps = takeSteps(due)
    const waits = before === undefined ? [] : steps.map(before).filter((wait) => wait !== undefined)
    if (waits.length > 0) await Promise.all(waits)

    const allowed = options.checksCids ? steps.filter((step) => isAllowed(source.formats, step)) : steps
    const nodes = allowed.filter(({ depth }) => depth > 0)
    const leaves = checkLeaves ? allowed.filter(({ depth, cid }) => depth <= 0 && !isInline(cid)) : []
    // No read outlasts the walk, even if another fails.
    const reads = nodes.map((node) => node.reading ?? read(node))
    const checked = leaves.length > 0 ? checkLeaves?.(leaves) : undefined
    const [contents] = await Promise.all([Promise.all(reads), checked]).catch(async (error) => {
      await Promise.allSettled([...reads, checked])
      throw error
    })
    for (const [at, bytes] of contents.entries()) {
      const node = nodes[at] as Step
      if (inOrder && onUpcoming === undefined) node.bytes = bytes
      node.size = bytes?.length
      if (bytes !== undefined) follow(source.formats, node, bytes, due, options)
      // One large directory takes milliseconds to decode.
      if (timeSlice.isDue) await timeSlice.yieldIfDue()
    }
    return steps
  }

  for await (const page of roots) {
    const due = new WalkStack(page, onUpcoming !== undefined)
    while (!due.isEmpty) {
      throwIfAborted(signal)
      yield await visitNext(due)
      if (timeSlice.isDue) await timeSlice.yieldIfDue()
    }
  }
}

/** Takes as many blocks off the stack as can be looked at together. */
function takingPages(formats: BlockFormats, options: WalkOptions): (due: WalkStack) => Pending[] {
  const { visits = new Visits(), isLeaf, readsAtOnce = MAX_READS } = options
  return (due) => {
    const steps: Pending[] = []
    for (let reads = 0; !due.isEmpty && reads < readsAtOnce && steps.length < MAX_STEPS; ) {
      const item = due.pop()
      if (formats.isLeaf(item.cid) || isLeaf?.(item.cid)) item.depth = 0
      if (!visits.isNew(item.cid, item.depth, item.root)) continue
      if (item.depth > 0) reads++
      steps.push(item)
    }
    return steps
  }
}

/** Takes one block off the stack, and begins to read those that will probably follow it. */
function takingInOrder(
  read: (step: Step) => Promise<Uint8Array | undefined>,
  { repeats, onUpcoming }: WalkOptions,
): (due: WalkStack) => Pending[] {
  const visited = new ByteMap()
  let waiting = 0
  return (due) => {
    const window: Pending[] = onUpcoming === undefined ? due.peek(WINDOW) : []
    for (const next of window) {
      if (next.reading || visited.has(next.cid.bytes) || (waiting >= MAX_WAITING && next !== window[0]))
        continue
      next.reading = awaitedLater(read(next))
      waiting++
    }
    const item: Pending = due.pop()
    if (item.reading !== undefined) waiting--
    if (visited.has(item.cid.bytes)) return []
    if (!repeats) visited.set(item.cid.bytes)
    onUpcoming?.((most) => due.peek(most).flatMap(({ cid }) => (visited.has(cid.bytes) ? [] : cid)))
    return [item]
  }
}

/** Notes a refusal as the step's fault. */
function isAllowed(formats: BlockFormats, step: Step): boolean {
  const cause = formats.refusalOf(step.cid)
  if (cause !== undefined) step.fault = { problem: 'undecodable', cause }
  return cause === undefined
}

/** Gives a block's bytes, or notes its fault. */
async function readChecked(
  source: WalkSource,
  step: Step,
  options: AbortOptions,
): Promise<Uint8Array | undefined> {
  const { cid } = step
  if (isInline(cid)) return cid.multihash.digest
  const bytes = await source.find(cid, options)
  if (bytes === undefined) step.fault = { problem: 'missing' }
  else if (!source.hashOnRead && (await source.formats.matches(cid, bytes)) === false)
    step.fault = { problem: 'damaged' }
  return step.fault === undefined ? bytes : undefined
}

function follow(
  formats: BlockFormats,
  node: Step,
  bytes: Uint8Array,
  due: WalkStack,
  { onLinks, linksOf }: WalkOptions,
): void {
  const { cid, root, depth } = node
  try {
    const isNest = depth === Infinity && isLargeInline(cid)
    const links = isNest ? linksBeneath(formats, cid) : (linksOf?.(cid, bytes) ?? formats.linksOf(cid, bytes))
    onLinks?.(cid, links)
    due.push(links, root, depth - 1)
  } catch (cause) {
    node.fault = { problem: 'undecodable', cause }
  }
}

/** Notes a failed read as a step's fault, and throws any other error. */
export function noteUnreadable(step: Step): (cause: unknown) => undefined {
  return (cause) => {
    if (!hasCode(cause, 'ERR_GET_FAILED')) throw cause
    step.fault = damagedValueIn(cause) ? { problem: 'damaged' } : { problem: 'unreadable', cause }
  }
}
