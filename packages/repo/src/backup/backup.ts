// The order is what keeps a backup whole: new blocks come first, then the switch to the new moment, and old blocks go last.
import { join, relative } from 'node:path'
import { kindOf, printable, throwIfAborted, withAdvice } from '@stowage/datastore-core/internal'
import { makeFolderDurably, runOrThrow } from '@stowage/disk/internal'
import { InvalidParametersError, NotSupportedError } from '@stowage/interface-datastore'
import { fieldOf } from '../config/json.js'
import { MoveFailedError, UnknownRootsError } from '../errors.js'
import { BACKUP_FOLDER } from '../files/backup-names.js'
import { locationOf, type Settings } from '../lifecycle/options.js'
import { folderAt } from '../moving/convert-plan.js'
import { checkMoveOptions, type MoveOptions } from '../moving/copy.js'
import { blocksLeafOfCopy, warnOf } from '../moving/copy-repo.js'
import { isWithin } from '../moving/folders.js'
import { realPathOf, refuseTargetInStore } from '../moving/repo-folder.js'
import { settleSwitch, switchBackup } from '../resources/backup-switch.js'
import { type RepoLocation, RepoResources } from '../resources/repo-resources.js'
import type { Hold } from '../retention/hold.js'
import { noteUnfinished } from '../stores/unfinished-move.js'
import { BackupBlocks } from './backup-blocks.js'
import type { BackupResult } from './backup-result.js'
import { type Claim, readClaim, writeClaim } from './claim.js'
import { copyMoment } from './copy-moment.js'
import { readLastBackup } from './last-backup.js'
import { NextMoment, type Source } from './next-moment.js'
import { openSourceDatastore } from './source-datastore.js'
import { inTarget, refuseWrongPlace } from './target-folder.js'

/** In BACKUP_FOLDER: the entries of the next backup, and copies of the source's tables. */
const [NEXT, SCRATCH] = ['next', 'scratch']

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
      `backup takes the path of a folder, not ${folder === '' ? 'empty text' : kindOf(folder)}.`,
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
  const realTarget = await realPathOf(to)
  if (isWithin(realTarget, path))
    throw new InvalidParametersError(
      `${to.path} lies in the repo to back up. Choose a folder outside ${path}.`,
    )
  await refuseTargetInStore(from, leaves, to)
  await refuseWrongPlace(to.path, realTarget)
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
  const linked = [...storeFolders].find((folder) => isWithin(folder, realTarget))
  if (linked !== undefined)
    throw new InvalidParametersError(
      printable(
        `${to.path} holds ${linked}, which is a store of the repo to back up. Choose another folder.`,
      ),
    )

  return await inTarget(to, async (target) => {
    const claim = await readClaim(to.path, wanted)
    if (claim === undefined) await writeClaim(to.path, wanted)
    // Half a first backup has blocks without their pins, and `init` must not make a repo of it.
    if (!(await target.files.has('datastore_spec'))) await noteUnfinished(target.files, 'backup', {})
    const own = join(to.path, BACKUP_FOLDER)
    const tidy = (): Promise<void> => settleSwitch(target.files).then(() => removeAll(own, [NEXT, SCRATCH]))
    await tidy()
    try {
      const datastore = await openSourceDatastore(resources, stores, join(own, SCRATCH), run.options)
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
  const folder = join(path, BACKUP_FOLDER, NEXT)
  const last = await readLastBackup(path, { signal })
  const blocks = await BackupBlocks.open(target, claim.blocks, last.graph, { signal })
  await makeFolderDurably(folder)
  const next = new NextMoment(source, folder, last, run.options)
  const copied = await copyMoment({ ...run, source, next, target: blocks.store, graph: blocks.graph })
  const plan = await next.finish(blocks.graph, claim.blocks)
  for (const stop of [signal, target.lock?.signal]) throwIfAborted(stop)
  await switchBackup(target.files, folder, plan)
  const removedBlocks = await blocks.finish()
  for (const one of next.leftOut) onLeftOut(one)
  return { path, time: next.time, ...blocks.graph.total(), ...copied, removedBlocks }
}

async function removeAll(folder: string, names: string[]): Promise<void> {
  for (const name of names) await runOrThrow({ op: 'removeTree', path: join(folder, name) })
}
