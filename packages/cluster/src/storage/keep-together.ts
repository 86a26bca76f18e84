// The requests, searches and flushes for one pin cost far more than a few blocks do. So small copies share them.
import type { BlockFormats } from '@stowage/dag'
import { parseCid, rootAt, type Step, walk } from '@stowage/dag/internal'
import { onEach, slices } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Block, Hold } from '@stowage/repo'
import { BlockWriter, storageOf } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import type { Copies, Copy } from './copies.js'
import type { Storage } from './storage.js'

/** A copy is small if it has no more than this. Each round fetches one level of the DAGs. */
const [MAX_BLOCKS, MAX_BYTES, MAX_ROUNDS] = [16, 2 ** 20, 3]
const READS_AT_ONCE = 32

interface TogetherOptions extends AbortOptions {
  /** It has `pinAll`. */
  storage: Storage
  copies: Copies
  formats: BlockFormats
  /** Yields those of the blocks that it can get, checked against their CIDs. */
  fetch(cids: CID[]): AsyncIterable<Block>
}

/** What a walk has found of one copy. */
interface Survey<C> {
  copy: C
  root: CID
  blocks: number
  bytes: number
  missing: CID[]
  isDamaged: boolean
}

/** Makes the small copies whole and pins them, as `keep` does. Resolves to those, and leaves all others for `keep`. */
export async function keepTogether<C extends Copy>(given: C[], options: TogetherOptions): Promise<C[]> {
  const { storage, copies, formats, fetch, signal } = options
  const hold = storage.hold()
  const writer = await BlockWriter.to(storageOf(storage.blocks(formats)), { pin: false, hold, signal })
  try {
    const whole: Array<Survey<C>> = []
    for (let [left, round] = [given, 0]; left.length > 0; round++) {
      const small = (await surveyed(left, hold, options)).filter(
        (survey) => isSmall(survey) && !survey.isDamaged,
      )
      whole.push(...small.filter(({ missing }) => missing.length === 0))
      const lacking = round < MAX_ROUNDS ? small.filter(({ missing }) => missing.length > 0) : []
      const before = writer.given
      for await (const { cid, bytes } of fetch(lacking.flatMap(({ missing }) => missing)))
        await writer.put(cid, bytes)
      await writer.drain()
      left = writer.given > before ? lacking.map(({ copy }) => copy) : []
    }
    for (const direct of [false, true]) {
      const roots = whole.filter(({ copy }) => copy.direct === direct).map(({ root }) => root)
      if (roots.length > 0) await copies.keepAll(roots, direct, hold)
    }
    return whole.map(({ copy }) => copy)
  } finally {
    await writer.end()
    hold?.release()
  }
}

const isSmall = ({ blocks, bytes }: Survey<unknown>): boolean => blocks <= MAX_BLOCKS && bytes <= MAX_BYTES

/** Reads and hashes the blocks of each copy, until it proves large. A block that two copies share is visited for each. */
async function surveyed<C extends Copy>(
  copies: C[],
  hold: Hold | undefined,
  { storage, formats, signal }: TogetherOptions,
): Promise<Array<Survey<C>>> {
  const surveys = copies.map(
    (copy): Survey<C> => ({
      copy,
      root: parseCid(copy.cid),
      blocks: 0,
      bytes: 0,
      missing: [],
      isDamaged: false,
    }),
  )
  const byRoot = new Map(surveys.map((survey) => [survey.root, survey]))
  const surveyOf = (root: CID): Survey<C> => byRoot.get(root) as Survey<C>
  function isNew(_cid: CID, _depth: number, root: CID): boolean {
    surveyOf(root).blocks++
    return isSmall(surveyOf(root))
  }
  const find = (cid: CID): Promise<Uint8Array | undefined> => storage.get(cid, { signal })
  async function checkLeaf(leaf: Step): Promise<void> {
    const bytes = await find(leaf.cid)
    leaf.size = bytes?.length
    if (bytes === undefined) leaf.fault = { problem: 'missing' }
    else if ((await formats.matches(leaf.cid, bytes)) !== true) leaf.fault = { problem: 'damaged' }
  }
  const steps = walk(
    { formats, find },
    [surveys.map(({ copy, root }) => rootAt(root, copy.direct ? 0 : Infinity))],
    {
      signal,
      checksCids: true,
      readsAtOnce: READS_AT_ONCE,
      visits: { isNew },
      before: ({ cid }) => hold?.add(cid),
      async checkLeaves(leaves) {
        for (const some of slices(leaves, READS_AT_ONCE)) await onEach(some, checkLeaf)
      },
    },
  )
  for await (const page of steps) {
    for (const { cid, root, size = 0, fault } of page) {
      const survey = surveyOf(root)
      survey.bytes += size
      if (fault?.problem === 'missing') survey.missing.push(cid)
      else survey.isDamaged ||= fault !== undefined
    }
  }
  return surveys
}
