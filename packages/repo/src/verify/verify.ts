import { ByteMap, cidOf, keyOf, Visits } from '@stowage/dag/internal'
import { checkCall, damagedValueIn, hasCode, pagesOf, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Gaps } from '../pins/gaps.js'
import { walkRoots } from '../pins/root-walk.js'
import type { RepoResources } from '../resources/repo-resources.js'
import { setAsideKeyOf } from '../resources/set-aside-key.js'
import { ROOT_SOURCES, rootsOf } from '../retention/root-sources.js'
import type { Retention } from '../retention/sweep.js'
import { sweep } from '../retention/sweep.js'
import type { DataStores } from '../stores/backends.js'
import type { Filestore } from '../stores/filestore.js'
import type { Damage } from './damage.js'
import { rootFinder } from './root-finder.js'

const READS_AT_ONCE = 32
/** Finding the pins of any number of blocks takes one pass over all pins. */
const FINDINGS_AT_ONCE = 1000
/** How many more blocks are checked before a finding is told anyway. */
const MAX_DELAY = 5000

export interface VerifyOptions extends AbortOptions {
  /** Moves damaged blocks out of the block store, into the repo's folder `damaged`. */
  setAside?: boolean | undefined
  /** `checked` counts the stored blocks, and then those that the pins and MFS lead to. */
  onProgress?: { method(progress: { phase: 'blocks' | 'pins'; checked: number }): void }['method'] | undefined
}

export interface Verifiable extends Retention {
  readonly stores: DataStores
  readonly resources: RepoResources
  readonly filestore: Filestore
  readonly gaps: Gaps
}

const damage = (cid: CID, problem: Damage['problem'], cause?: unknown): Damage => ({
  cid,
  problem,
  pins: [],
  setAside: false,
  ...(cause !== undefined && { cause }),
})

/** Checks every stored block against its hash, then that every root has all of its blocks, and that none is lost. Yields groups of findings. */
export async function* verify(repo: Verifiable, given: VerifyOptions = {}): AsyncGenerator<Damage[]> {
  const options = checkCall('verify', given, { setAside: 'boolean', onProgress: 'function' })
  if (given.setAside) repo.assertWritable()
  await repo.checkDatastore(options, true)
  await repo.removeLapsedPins(options)
  const addRoots = rootFinder(repo, options)

  const told = new ByteMap()
  for await (const found of checkBlocks(repo, { ...given, ...options })) {
    for (const { cid, problem } of found) if (problem !== 'unchecked') told.set(cid.multihash.bytes)
    await addRoots(found)
    if (given.setAside) await setAside(repo, found, options)
    yield found
  }

  const broken = await repo.barrier.walking('mark', checkRoots(repo, told, { ...given, ...options }))
  for await (const found of pagesOf(broken, FINDINGS_AT_ONCE)) {
    await addRoots(found)
    yield found
  }
  // After a failed flush, a block that reads well may be only in the system's memory.
  await repo.stores.blocks.sync(options)
  await repo.generation.assertCurrent(options)
}

async function* checkBlocks(
  repo: Verifiable,
  { signal, onProgress }: VerifyOptions,
): AsyncGenerator<Damage[]> {
  let checked = 0
  let due = Infinity
  let findings: Damage[] = []
  for await (const keys of pagesOf(repo.stores.blocks.queryKeys({}, { signal }), READS_AT_ONCE)) {
    const results = await Promise.all(keys.map((key) => checkBlock(repo, key, { signal })))
    checked += results.filter(({ bytes, found }) => bytes ?? found).length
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
  repo: Verifiable,
  key: Key,
  options: AbortOptions,
): Promise<{ found?: Damage; bytes?: Uint8Array }> {
  const cid = cidOf(key)
  if (cid === undefined) return {}
  try {
    const bytes = await unlessMissing(repo.stores.blocks.get(key, options))
    const matches = bytes === undefined || (await repo.dag.formats.matches(cid, bytes))
    return matches ? { bytes } : { found: damage(cid, matches === false ? 'damaged' : 'unchecked'), bytes }
  } catch (error) {
    if (!hasCode(error, 'ERR_GET_FAILED')) throw error
    const bytes = damagedValueIn(error)
    return bytes
      ? { found: damage(cid, 'damaged', error), bytes }
      : { found: damage(cid, 'unreadable', error) }
  }
}

/** Runs to its end before anything is yielded, because sweeps wait for it. */
async function checkRoots(
  repo: Verifiable,
  told: ByteMap,
  { signal, onProgress }: VerifyOptions,
): Promise<Damage[]> {
  const visits = new Visits()
  const found: Damage[] = []
  for (const source of ROOT_SOURCES) {
    for await (const steps of walkRoots(repo, rootsOf(source, repo, { signal }), { signal, visits })) {
      repo.assertOpen()
      for (const { cid, fault, isInFilestore } of steps) {
        if (isInFilestore) found.push(...(await checkFile(repo, cid, { signal })))
        else if (fault === undefined || told.has(cid.multihash.bytes)) continue
        // A partial tag may never have had a missing block, unless that block has been set aside.
        else if (
          source.kind !== 'partial-tag' ||
          fault.problem !== 'missing' ||
          (await repo.resources.isSetAside(setAsideKeyOf(cid), { signal }))
        )
          found.push(damage(cid, fault.problem, fault.cause))
      }
      onProgress?.({ phase: 'pins', checked: visits.blocks.size })
    }
  }
  return found
}

async function checkFile({ filestore }: Verifiable, cid: CID, options: AbortOptions): Promise<Damage[]> {
  try {
    const found = await filestore.read(keyOf(cid), options)
    return found?.problem === undefined ? [] : [{ ...damage(cid, found.problem), file: found.file }]
  } catch (error) {
    if (!hasCode(error, 'ERR_GET_FAILED')) throw error
    return [damage(cid, 'unreadable', error)]
  }
}

/** Each block is checked again, and stays if it is put meanwhile, so a repair is never undone. */
async function setAside(repo: Verifiable, all: Damage[], options: AbortOptions): Promise<void> {
  const damaged = all.filter(({ problem }) => problem === 'damaged')
  if (damaged.length === 0) return
  const aside = await repo.resources.openDamaged()
  const { spared, end } = repo.barrier.watch()
  try {
    for (const one of damaged) {
      const key = keyOf(one.cid)
      const { found, bytes } = await checkBlock(repo, key, options)
      if (found?.problem !== 'damaged') continue
      await aside.put(setAsideKeyOf(one.cid), bytes as Uint8Array, options)
      await aside.sync(options)
      const remove = (): Promise<Key[]> => sweep(repo, [key], (multihash) => spared.has(multihash), options)
      one.setAside = (await repo.gaps.removing([key], remove)).length > 0
    }
  } finally {
    end()
  }
}
