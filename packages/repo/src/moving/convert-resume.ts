// What a conversion checks when it goes on after an interruption. Anything may have happened in between.
import { readlink } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import type { BlockFormats } from '@stowage/dag'
import { printable } from '@stowage/datastore-core/internal'
import type { Datastore } from '@stowage/interface-datastore'
import { readConfig } from '../config/config-file.js'
import { MoveFailedError } from '../errors.js'
import { exists } from '../files/paths.js'
import type { RepoLocation, RepoResources } from '../resources/repo-resources.js'
import { type FolderLeaf, kindOf, type Leaf, type Part } from '../stores/store-kinds.js'
import { leavesOf, specOf } from '../stores/store-spec.js'
import { digestOf, keyChecksumOf, NO_VALUES, refuseOthersFiles } from './convert-checks.js'
import { type ConvertOptions, folderAt, leavesIn, MOUNTPOINTS, type Switch, storeAt } from './convert-plan.js'
import { liesIn } from './folders.js'
import { blockCheck } from './sound-blocks.js'

/** The folders of the old stores that are still there, and whether they have to be kept. */
export interface OldFolders {
  folders: string[]
  areKept: boolean
}

/** Rejects unless the copies are still those that were verified, value for value. */
export async function checkCopies(
  location: RepoLocation,
  resources: RepoResources,
  plan: Switch,
  options: ConvertOptions & { formats: BlockFormats },
): Promise<OldFolders> {
  const { formats, signal } = options
  const folders = await oldFolders(location, resources, plan)
  let areKept = false
  for (const { part, witness, digest } of plan.parts) {
    const copy = await requireCopy(location, resources, { plan, part, witness, folders }, options)
    // With no old store left to give up, a refusal would only keep the repo from opening.
    if (plan.isEmptied || (folders.length === 0 && !location.backends.hasGiven(part))) continue
    const advice =
      'Nothing more has been removed. Mend the copy, and convert again. To go on with the copy as it is, first ' +
      (folders.length > 0
        ? `move ${printable(folders.join(' and '))} elsewhere.`
        : 'take the old store out of storageBackends.')
    if (part === 'blocks') {
      const check = blockCheck(formats, `the new store of repo ${location.path}`, options, [advice])
      for await (const pair of copy.query({}, { signal })) await check(pair)
    }
    const found = await digestOf(copy, part, formats, { signal })
    // Version 0.1.0 recorded no digest, so only hashes can prove its copy.
    if (digest === undefined) areKept ||= found !== NO_VALUES
    else if (found !== digest)
      throw new MoveFailedError(
        `Repo ${location.path} was left in the middle of a conversion, and the copy of its ${part} has other values than were verified. ${advice}`,
      )
  }
  await resources.closeStores()
  return { folders, areKept }
}

/** The config names the old stores until all of them are gone. Whatever else has come to their paths is another's. */
async function oldFolders(location: RepoLocation, { files }: RepoResources, plan: Switch): Promise<string[]> {
  const repo = await folderAt(location, '.')
  const config = files.pathOf('config')
  const found: string[] = []
  const leaves = leavesOf(specOf((await readConfig(files)).config, config), config)
  for (const leaf of [...leaves.values(), plan.abandoned]) {
    if (leaf === undefined || !('path' in leaf)) continue
    const folder = await folderAt(location, leaf.path)
    const step = plan.folders.find(({ path }) => resolve(repo, path) === folder)
    if (step === undefined || !(await exists(folder))) continue
    // Once the copy has gone, it is the copy that has the path.
    if (step.copy !== undefined && !(await exists(resolve(repo, step.copy)))) continue
    await refuseOthersFiles(folder, leaf)
    found.push(folder)
  }
  return found
}

/** The call that goes on may have been given other stores, or a copy may have been removed meanwhile. */
async function requireCopy(
  location: RepoLocation,
  resources: RepoResources,
  { plan, part, witness, folders }: { plan: Switch; part: Part; witness: string; folders: string[] },
  options: ConvertOptions,
): Promise<Datastore> {
  const leaf = leavesIn(plan.spec).get(MOUNTPOINTS[part]) as Leaf
  let copy = 'path' in leaf ? await copyOnDisk(location, plan, leaf) : options[part]
  for (const folder of folders) if (await liesIn(copy, folder)) copy = undefined
  if (typeof copy === 'object' && (await keyChecksumOf(await resources.open(copy))) === witness) return copy
  throw new MoveFailedError(
    `Repo ${location.path} was left in the middle of a conversion, and the verified copy of its ${part} is not ` +
      ('path' in leaf
        ? 'where it was. Put that folder back, and convert again.'
        : 'the store given. Pass the same store as before.'),
  )
}

async function copyOnDisk(
  location: RepoLocation,
  plan: Switch,
  leaf: FolderLeaf,
): Promise<Datastore | undefined> {
  const repo = await folderAt(location, '.')
  let folder = await folderAt(location, leaf.path)
  // A link to the store leads nowhere between the removal of the old folder and the renaming of the copy.
  if ((await exists(folder)) && !(await exists(`${folder}/.`))) {
    const place = resolve(dirname(folder), await readlink(folder))
    folder = join(await folderAt(location, dirname(place)), basename(place))
  }
  const staged = plan.folders.find(({ path }) => resolve(repo, path) === folder)?.copy
  const path = staged !== undefined && (await exists(resolve(repo, staged))) ? resolve(repo, staged) : folder
  const isStore = await exists(join(path, kindOf(leaf).marker))
  return isStore ? storeAt(path, leaf) : undefined
}
