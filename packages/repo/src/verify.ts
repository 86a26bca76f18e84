import { checkCall } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { cidOf, keyOf } from './block-keys.js'
import { ByteMap } from './dag/byte-map.js'
import type { Step } from './dag/dag.js'
import { Visits } from './dag/visits.js'
import { type BlockProblem, hasCode, unlessMissing } from './errors.js'
import { heliaRoots, kuboRoots } from './gc/roots.js'
import { sweep } from './gc/sweep.js'
import { pagesOf } from './map-items.js'
import type { OpenRepo } from './open-repo.js'

const READS_AT_ONCE = 32
/** Finding the pins of any number of blocks takes one pass over all pins. */
const FINDINGS_AT_ONCE = 1000
/** How many more blocks are checked before a finding is told anyway. */
const MAX_DELAY = 5000

export interface VerifyOptions extends AbortOptions {
  /** Moves damaged blocks out of the block store, into the repo's folder `damaged`. */
  setAside?: boolean
  /** `checked` counts the stored blocks, and then those that the pins lead to. */
  onProgress?(progress: { phase: 'blocks' | 'pins'; checked: number }): void
}

export interface Damage {
  cid: CID
  /** `'unchecked'` is a block whose hash function is unknown. It may be sound. */
  problem: BlockProblem | 'unchecked'
  /** The pins that need the block. */
  pins: CID[]
  setAside: boolean
  /** The error behind `'unreadable'` and `'undecodable'`. */
  cause?: unknown
}

const damage = (cid: CID, problem: Damage['problem'], cause?: unknown): Damage => ({
  cid,
  problem,
  pins: [],
  setAside: false,
  ...(cause !== undefined && { cause }),
})

/** Checks every stored block against its hash, and then that every pin has all of its blocks. */
export async function* verify(repo: OpenRepo, given: VerifyOptions = {}): AsyncGenerator<Damage> {
  const options = checkCall('verify', given, { setAside: 'boolean', onProgress: 'function' })
  if (given.setAside) repo.assertWritable()
  await repo.expiry.catchUp()

  const told = new ByteMap()
  for await (const found of checkBlocks(repo, { ...given, ...options })) {
    for (const { cid, problem } of found) if (problem !== 'unchecked') told.set(cid.multihash.bytes)
    await addPins(repo, found, options)
    if (given.setAside) await setAside(repo, found, options)
    yield* found
  }

  const broken = await repo.keeper.walking('mark', checkPins(repo, told, { ...given, ...options }))
  for await (const steps of pagesOf(broken, FINDINGS_AT_ONCE)) {
    const found = steps.map(({ cid, fault }) => damage(cid, fault?.problem ?? 'missing', fault?.cause))
    await addPins(repo, found, options)
    // Helia's pins have no reach.
    for (const [at, { pins }] of found.entries()) if (pins.length === 0) pins.push((steps[at] as Step).root)
    yield* found
  }
}

async function* checkBlocks(repo: OpenRepo, { signal, onProgress }: VerifyOptions): AsyncGenerator<Damage[]> {
  let checked = 0
  let due = Infinity
  let findings: Damage[] = []
  for await (const keys of pagesOf(repo.stores.blocks.queryKeys({}, { signal }), READS_AT_ONCE)) {
    const results = await Promise.all(keys.map((key) => checkBlock(repo, key, { signal })))
    checked += keys.length
    onProgress?.({ phase: 'blocks', checked })
    findings.push(...results.flatMap(({ found }) => found ?? []))
    if (findings.length > 0) due = Math.min(due, checked + MAX_DELAY)
    if (findings.length < FINDINGS_AT_ONCE && checked < due) continue
    yield findings
    findings = []
    due = Infinity
  }
  yield findings
}

async function checkBlock(
  repo: OpenRepo,
  key: Key,
  options: AbortOptions,
): Promise<{ found?: Damage; bytes?: Uint8Array }> {
  const cid = cidOf(key)
  if (cid === undefined) return {}
  try {
    const bytes = await unlessMissing(repo.stores.blocks.get(key, options))
    const matches = bytes === undefined || (await repo.dag.hashes.match(cid.multihash, bytes))
    return matches ? {} : { found: damage(cid, matches === false ? 'damaged' : 'unchecked'), bytes }
  } catch (error) {
    if (!hasCode(error, 'ERR_GET_FAILED')) throw error
    return { found: damage(cid, 'unreadable', error) }
  }
}

/** Runs to its end before anything is yielded, because sweeps wait for it. */
async function checkPins(
  repo: OpenRepo,
  told: ByteMap,
  { signal, onProgress }: VerifyOptions,
): Promise<Step[]> {
  const visits = new Visits()
  const broken: Step[] = []
  for (const roots of [kuboRoots, heliaRoots]) {
    for await (const steps of repo.dag.walk(roots(repo, { signal }), { signal, visits })) {
      repo.assertOpen()
      broken.push(...steps.filter(({ cid, fault }) => fault && !told.has(cid.multihash.bytes)))
      onProgress?.({ phase: 'pins', checked: visits.blocks.size })
    }
  }
  return broken
}

async function addPins({ coverage }: OpenRepo, all: Damage[], options: AbortOptions): Promise<void> {
  const found = all.filter(({ problem }) => problem !== 'unchecked')
  if (found.length === 0) return
  const cids = found.map(({ cid }) => cid)
  for await (const { cid, reached } of coverage.pinsOf(cids, options))
    for (const at of reached) found[at]?.pins.push(cid)
}

/** Each block is checked again, and stays if it is put meanwhile, so a repair is never undone. */
async function setAside(repo: OpenRepo, all: Damage[], options: AbortOptions): Promise<void> {
  const damaged = all.filter(({ problem }) => problem === 'damaged')
  if (damaged.length === 0) return
  const aside = await repo.holding.openDamaged()
  const { spared, end } = repo.keeper.watch()
  try {
    for (const one of damaged) {
      const key = keyOf(one.cid)
      const { found, bytes } = await checkBlock(repo, key, options)
      if (found?.problem !== 'damaged') continue
      await aside.put(new Key(String(one.cid)), bytes as Uint8Array, options)
      await aside.sync(options)
      one.setAside = (await sweep(repo, [key], (multihash) => spared.has(multihash), options)).length > 0
    }
  } finally {
    end()
  }
}
