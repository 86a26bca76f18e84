import { readdir, readFile } from 'node:fs/promises'
import { basename, join } from 'node:path'
import { DamagedBlockError } from '@stowage/dag'
import { cidOf, rootAt } from '@stowage/dag/internal'
import {
  type Advice,
  diagnosisOf,
  hasCode,
  pagesOf,
  printable,
  quote,
  slices,
  throwIfAborted,
  unlessMissing,
  withAdvice,
} from '@stowage/datastore-core/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import { type Datastore, InvalidParametersError, Key, type Pair } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { MoveFailedError } from '../errors.js'
import { exists } from '../files/paths.js'
import type { OpenRepo } from '../lifecycle/open-repo.js'
import type { Pins } from '../pinning/pins.js'
import { type HeliaPin, heliaPins } from '../pins/helia-format.js'
import { parsed } from '../pins/pin-format.js'
import { MFS_ROOTS } from '../pins/root-keys.js'
import { BlockHold } from '../retention/hold.js'
import { verifyChecksums } from '../stores/checksums.js'
import { checkMoveOptions, copyPairs, type MoveOptions } from './copy.js'

const FILES_AT_ONCE = 32
const MAX_NAMED = 10

export interface HeliaImportOptions extends MoveOptions {
  /** The folder of its `blockstore-fs`. */
  blocks: string
  /** The folder of its `datastore-level`, or an open store with the same keys. Without it, nothing is pinned. */
  datastore?: string | Datastore | undefined
}

/** What could not be imported. The rest goes on. */
class Failures {
  readonly named: string[] = []
  /** What the errors of the named ones advise. */
  readonly advice: Advice[] = []
  count = 0
  /** The first damaged block, or pin that lacks one. */
  damage: unknown

  add(failure: string, damage?: unknown, advice: readonly Advice[] = []): void {
    this.damage ??= damage
    if (this.count++ >= MAX_NAMED) return
    this.named.push(printable(failure))
    this.advice.push(...advice)
  }
}

/** Copies a Helia node's blocks and pins, and leaves them as they are. */
export async function importHelia(repo: OpenRepo, pins: Pins, options: HeliaImportOptions): Promise<void> {
  checkMoveOptions('importHelia', options, { blocks: 'any', datastore: 'any' })
  const { blocks, datastore } = options
  repo.assertWritable()
  if (typeof blocks !== 'string' || !(await exists(blocks)))
    throw withAdvice(new InvalidParametersError(`There is no folder ${quote(blocks)}.`), {
      kind: 'giveHeliaBlocks',
      text: "Give that of Helia's blockstore-fs as blocks.",
    })
  const isLevel = typeof datastore === 'string' && (await exists(join(datastore, 'CURRENT')))
  if (datastore !== undefined && !isLevel && typeof (datastore as Datastore)?.queryKeys !== 'function')
    throw new InvalidParametersError(
      `There is no LevelDB at ${quote(datastore)}. Give that of Helia's datastore-level, or a store.`,
    )

  const source = typeof datastore === 'string' ? new LevelDatastore(datastore) : datastore
  const hold = new BlockHold(repo)
  let failures = new Failures()
  try {
    // First, since its lock tells that Helia is still running.
    if (isLevel) await source?.open()
    if (source !== undefined) {
      await verifyChecksums([source], options)
      await refuseOthers(source)
    }
    let passes = 0
    const pairs = (): AsyncIterable<Pair> => {
      failures = new Failures()
      return soundBlocks(
        repo,
        hold,
        failures,
        passes++ === 0 ? options : { ...options, onUnchecked: undefined },
      )
    }
    await copyPairs(pairs, repo.blockStore, { ...options, part: 'blocks', replaces: true })
    if (source !== undefined) await copyPins(repo, pins, source, failures, options)
  } finally {
    hold.release()
    if (isLevel) await source?.close()
  }
  if (failures.count === 0) return
  const more = failures.count > MAX_NAMED ? [`and ${failures.count - MAX_NAMED} more`] : []
  throw withAdvice(
    new MoveFailedError(
      [
        'All was imported from Helia but for these. Mend them, and import again:',
        ...failures.named,
        ...more,
      ].join('\n  '),
      failures.damage === undefined ? {} : { cause: failures.damage },
    ),
    ...failures.advice,
  )
}

/** With another program's datastore, the import would succeed with no pins. */
async function refuseOthers(datastore: Datastore): Promise<void> {
  if (await datastore.has(new Key('/version'))) return
  for await (const _ of heliaPins(datastore, {})) return
  throw new InvalidParametersError("The datastore is not Helia's: it has no /version and no pin of Helia's.")
}

async function* soundBlocks(
  repo: OpenRepo,
  hold: BlockHold,
  failures: Failures,
  { blocks, signal, onUnchecked }: HeliaImportOptions,
): AsyncGenerator<Pair> {
  const read = async (path: string): Promise<Pair | undefined> => {
    // The name has the letter B that stands for base32, which Kubo leaves out.
    const name = basename(path, '.data')
    const key = new Key(name.slice(1))
    const cid = name.startsWith('B') ? cidOf(key) : undefined
    if (cid === undefined) return void failures.add(`${path} is not named as blockstore-fs names a block`)
    const value = await readFile(path)
    const isSound = await repo.dag.formats.matches(cid, value)
    if (isSound === false) {
      const failure = `${path} is damaged: its bytes are not those of block ${cid}`
      return void failures.add(failure, new DamagedBlockError(printable(`${failure}.`)))
    }
    if (isSound === undefined) onUnchecked?.(cid)
    await hold.take(cid)
    return { key, value }
  }
  let files = 0
  for await (const paths of blockFiles(blocks)) {
    if (files === 0 && paths.length > 0 && !paths.some((path) => basename(path).startsWith('B')))
      throw new InvalidParametersError(
        `${blocks} is not a blockstore-fs. If it is part of a repo, open or migrate that.`,
      )
    files += paths.length
    for (const some of slices(paths, FILES_AT_ONCE)) {
      throwIfAborted(signal)
      repo.assertOpen()
      for (const pair of await Promise.all(some.map(read))) if (pair !== undefined) yield pair
    }
  }
  if (files === 0 && (await readdir(blocks, { withFileTypes: true })).some((entry) => entry.isFile()))
    throw new InvalidParametersError(
      `${blocks} has files but no block. Give the folder of Helia's blockstore-fs.`,
    )
}

/** A folder at a time, however it is sharded. */
async function* blockFiles(folder: string): AsyncGenerator<string[]> {
  const entries = await readdir(folder, { withFileTypes: true })
  const pathsOf = (some: typeof entries): string[] => some.map(({ name }) => join(folder, name))
  yield pathsOf(entries.filter(({ name }) => name.endsWith('.data')))
  const folders = entries.filter((entry) => !entry.isFile() && !entry.name.endsWith('.data'))
  for (const inner of pathsOf(folders)) yield* blockFiles(inner)
}

async function copyPins(
  repo: OpenRepo,
  pins: Pins,
  source: Datastore,
  failures: Failures,
  { signal, onProgress }: MoveOptions,
): Promise<void> {
  const attempt = async (cid: CID, work: Promise<unknown>): Promise<void> => {
    try {
      await work
    } catch (error) {
      if (!hasCode(error, 'ERR_BROKEN_DAG', 'ERR_INVALID_PARAMETERS', 'ERR_INVALID_VALUE')) throw error
      const { problem, advice } = diagnosisOf(error)
      failures.add(`the pin ${cid}: ${problem}`, hasCode(error, 'ERR_BROKEN_DAG') ? error : undefined, advice)
    }
  }
  const copy = async ({ cid, depth, metadata }: HeliaPin): Promise<void> => {
    const details = { ...(Object.keys(metadata).length > 0 && { metadata }), signal }
    if (depth === Infinity) return void (await pins.add(cid, details))
    // Kubo has no pin of some levels, so each block within them gets a direct one.
    for await (const steps of repo.dag.walk([[rootAt(cid, depth)]], { signal, checksLeaves: false }))
      await Promise.all(steps.map((step) => pins.add(step.cid, { ...details, recursive: false })))
  }

  let count = 0
  for await (const page of pagesOf(heliaPins(source, { signal }), 64)) {
    await Promise.all(page.map((pin) => attempt(pin.cid, copy(pin))))
    count += page.length
    onProgress?.({ part: 'pins', phase: 'copy', count })
  }

  // Pinned as well, since the repo may have a root of its own.
  const copyRoot = async (key: Key, root: CID): Promise<void> => {
    await pins.add(root, { name: 'Helia MFS root', signal })
    if (!(await repo.datastore.has(key))) await repo.datastore.put(key, root.bytes)
  }
  for (const key of MFS_ROOTS) {
    const bytes = await unlessMissing(source.get(key, { signal }))
    const root = bytes && parsed(key, () => CID.decode(bytes))
    if (root !== undefined) await attempt(root, copyRoot(key, root))
  }
}
