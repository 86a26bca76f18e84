// The order is what keeps a backup whole: new blocks come first, then the switch to the new moment, and old blocks go last.
import { readdir, stat } from 'node:fs/promises'
import { join, relative } from 'node:path'
import {
  kindOf as describe,
  printable,
  throwIfAborted,
  unlessMissing,
  withAdvice,
} from '@stowage/datastore-core/internal'
import { flushFolder, localDisk, makeFolderDurably, runOne, runOrThrow } from '@stowage/disk/internal'
import {
  type Datastore,
  InvalidParametersError,
  Key,
  NotSupportedError,
  supports,
} from '@stowage/interface-datastore'
import { fieldOf } from '../config/json.js'
import { ifThereIsRoom, MoveFailedError, UnknownRootsError } from '../errors.js'
import { BACKUP_FOLDER } from '../files/backup-names.js'
import { exists } from '../files/paths.js'
import { locationOf, type Settings } from '../lifecycle/options.js'
import { folderAt } from '../moving/convert-plan.js'
import { checkMoveOptions, type MoveOptions } from '../moving/copy.js'
import { blocksLeafOfCopy, warnOf } from '../moving/copy-repo.js'
import { isWithin } from '../moving/folders.js'
import { realPathOf, refuseTargetInStore } from '../moving/repo-folder.js'
import { settleSwitch, switchBackup } from '../resources/backup-switch.js'
import { type RepoLocation, RepoResources } from '../resources/repo-resources.js'
import type { Hold } from '../retention/hold.js'
import { kindOf } from '../stores/store-kinds.js'
import { noteUnfinished } from '../stores/unfinished-move.js'
import type { BackupResult } from './backup-result.js'
import { type BlockGraph, State } from './block-graph.js'
import { type Claim, readClaim, writeClaim } from './claim.js'
import { copyMoment } from './copy-moment.js'
import { graphOfStore, readLastBackup } from './last-backup.js'
import { NextMoment, type Source } from './next-moment.js'
import { SourceDatastore } from './source-datastore.js'

/** In BACKUP_FOLDER: the entries of the next backup, and copies of the source's tables. */
const [NEXT, SCRATCH] = ['next', 'scratch']
/** A file in that folder, which is there while the store may have blocks that the record lacks. */
const RUNNING = 'running'

interface Run {
  from: RepoLocation
  settings: Settings
  hold: Hold | undefined
  options: MoveOptions
}

/**
 * It opens the source by itself, only for reading, so it is the same whoever has the lock. `takeHold` is for a repo that is
 * open. Without a hold that has effect, it starts over from a later moment whenever GC takes a block that it needs.
 */
export async function backup(
  location: RepoLocation,
  settings: Settings,
  takeHold: (() => Hold) | undefined,
  folder: string,
  options: MoveOptions,
): Promise<BackupResult> {
  checkMoveOptions('backup', options)
  if (typeof folder !== 'string' || folder === '')
    throw new InvalidParametersError(
      `backup takes the path of a folder, not ${folder === '' ? 'empty text' : describe(folder)}.`,
    )
  const given = (['root', 'datastore', 'keys'] as const).find((role) => location.backends.hasGiven(role))
  if (given !== undefined)
    throw new NotSupportedError(
      `The store that is given for the ${given} of repo ${location.path} cannot be read at one moment. Close the repo, and use copyTo().`,
    )
  const to = locationOf(folder, {})
  const from = { ...location, backends: location.backends.forReading() }
  const hold = settings.readOnly ? undefined : takeHold?.()
  try {
    return await RepoResources.during(from, true, (source) =>
      backUpTo(to, source, { from, settings, hold, options }),
    )
  } catch (cause) {
    if (!(cause instanceof Error && 'syscall' in cause)) throw cause
    throw withAdvice(
      new MoveFailedError(
        printable(
          `The backup to ${to.path} has stopped: ${cause.message}. An earlier backup there stays whole.`,
        ),
        { cause },
      ),
      { kind: 'repeatMove', text: 'Mend that, then call it again.' },
    )
  } finally {
    hold?.release()
  }
}

/** Makes every check that only reads, and then takes the folder. */
async function backUpTo(to: RepoLocation, resources: RepoResources, run: Run): Promise<BackupResult> {
  const { from } = run
  const { config, leaves } = await resources.inspect()
  const path = await folderAt(from, '.')
  if (isWithin(await realPathOf(to), path))
    throw new InvalidParametersError(
      `${to.path} lies in the repo to back up. Choose a folder outside ${path}.`,
    )
  await refuseTargetInStore(from, leaves, to)
  const stores = await resources.openStores(leaves)
  const loss = await stores.findLoss()
  if (loss !== undefined) throw new UnknownRootsError(from.path, loss)
  const wanted = {
    path,
    peerId: String(fieldOf(config.Identity, 'PeerID')),
    blocks: blocksLeafOfCopy(leaves),
  }
  await readClaim(to.path, wanted)
  const folders = [...from.backends.storeFolders(leaves), ...(await from.backends.givenFolders())]
  const storeFolders = new Set<string>()
  for (const folder of folders)
    storeFolders.add(join(path, relative(from.path, folder.path))).add(await folderAt(from, folder.path))

  await makeFolderDurably(to.path, ((await stat(path)).mode & 0o777) | 0o700)
  return await RepoResources.during(to, false, async (target) => {
    const claim = await readClaim(to.path, wanted)
    if (claim === undefined) await writeClaim(to.path, wanted)
    // Half a first backup has blocks without their pins, and `init` must not make a repo of it.
    if (!(await target.files.has('datastore_spec'))) await noteUnfinished(target.files, 'backup', {})
    const own = join(to.path, BACKUP_FOLDER)
    const tidy = (): Promise<void> => settleSwitch(target.files).then(() => removeAll(own, [NEXT, SCRATCH]))
    await tidy()
    try {
      const datastore = await SourceDatastore.open(resources, leaves, join(own, SCRATCH), run.options)
      return await renew(target, claim ?? wanted, { path, resources, stores, storeFolders, datastore }, run)
    } finally {
      // The next run tidies again, and then reports a failure.
      await Promise.allSettled([tidy()])
    }
  })
}

async function renew(target: RepoResources, claim: Claim, source: Source, run: Run): Promise<BackupResult> {
  const { signal, onLeftOut = warnOf } = run.options
  const path = target.files.repoPath
  const own = join(path, BACKUP_FOLDER)
  const last = await readLastBackup(path, { signal })
  const leaf = { ...claim.blocks, path: join(path, claim.blocks.path) }
  const wasCutOff = await exists(join(own, RUNNING))
  if (wasCutOff) await flushEntries(leaf.path)
  const blocks = await target.open(kindOf(leaf).make(leaf, { readOnly: false, sync: true }))
  const graph = await graphOfStore(path, blocks, last, wasCutOff, { signal })
  if (!wasCutOff)
    await runOrThrow({
      op: 'write',
      path: join(own, RUNNING),
      bytes: new Uint8Array(),
      mode: 0o600,
      flush: false,
    })
  // This also flushes the name of that file.
  await makeFolderDurably(join(own, NEXT))

  const next = new NextMoment(source, join(own, NEXT), last, run.options)
  try {
    const copied = await copyMoment({ ...run, source, next, target: blocks, graph })
    const plan = await next.finish(graph, claim.blocks)
    throwIfAborted(signal)
    throwIfAborted(target.lock?.signal)
    await switchBackup(target.files, join(own, NEXT), plan)
    const removedBlocks = await removeUnneeded(blocks, graph)
    await removeAll(own, [RUNNING])
    for (const one of next.leftOut) onLeftOut(one)
    return { path, time: next.time, blocks: graph.count(State.stored), ...copied, removedBlocks }
  } finally {
    await Promise.allSettled([next.datastore.close()])
  }
}

async function removeUnneeded(blocks: Datastore, graph: BlockGraph): Promise<number> {
  function* keys(): Generator<Key> {
    for (let block = 0; block < graph.size; block++) {
      if (graph.isNeeded(block) || !graph.isInStore(block)) continue
      graph.setState(block, State.absent)
      yield Key.fromBinary(graph.multihashOf(block))
    }
  }
  let removed = 0
  for await (const _ of blocks.deleteMany(keys())) removed++
  if (removed > 0 && supports(blocks, 'collectGarbage')) await ifThereIsRoom(blocks.collectGarbage())
  return removed
}

/** A run that was killed may have left blocks that can be read, but would not outlast a power cut. */
async function flushEntries(folder: string): Promise<void> {
  const names = await unlessMissing(readdir(folder))
  for (const name of names === undefined ? [] : [...names, '.']) await flushFolder(join(folder, name))
}

async function removeAll(folder: string, names: string[]): Promise<void> {
  for (const name of names) await runOne(localDisk, { op: 'removeTree', path: join(folder, name) })
}
