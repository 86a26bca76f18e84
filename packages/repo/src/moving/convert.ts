import { resolve } from 'node:path'
import { BlockFormats, type Hasher } from '@stowage/dag'
import { removeDurably, renameDurably } from '@stowage/disk/internal'
import { type Datastore, InvalidParametersError, supports } from '@stowage/interface-datastore'
import { readConfig, writeConfig } from '../config/config-file.js'
import { withSpec } from '../config/initial-config.js'
import { exists } from '../files/paths.js'
import { type OpenStores, type RepoLocation, RepoResources } from '../resources/repo-resources.js'
import { verifyChecksums } from '../stores/checksums.js'
import { writeSpec } from '../stores/spec-file.js'
import { isReadOnlyKind } from '../stores/store-kinds.js'
import { type FolderLeaf, leavesOf, specOf } from '../stores/store-spec.js'
import { noteUnfinished, unfinishedPlan } from '../stores/unfinished-move.js'
import {
  digestOf,
  folderWithStrays,
  keyChecksumOf,
  refuseOthersFiles,
  refuseSameStore,
} from './convert-checks.js'
import { type BatchRecord, beginBatches, finishBatches, resumeBatches } from './convert-in-batches.js'
import {
  type ConvertOptions,
  folderAt,
  leavesIn,
  MOUNTPOINTS,
  type Move,
  PROVIDER_KEYSTORE,
  planConversion,
  type Switch,
  storeAt,
} from './convert-plan.js'
import { checkCopies, type OldFolders } from './convert-resume.js'
import { copyStore, type MoveOptions, scopeOf } from './copy.js'
import { blockCheck, type PairCheck, repairIn } from './sound-blocks.js'

/**
 * Moves a repo's blocks or datastore to another store. The repo stays as it was until the copies are verified.
 * What follows is recorded first, and can be repeated from any point. Between flatfs and the packed store, the blocks
 * move in batches instead, and the record comes before the first of them.
 */
export function convert(location: RepoLocation, options: ConvertOptions, hashers: Hasher[]): Promise<void> {
  if (typeof options.blocks === 'object' && options.blocks === options.datastore)
    throw new InvalidParametersError(
      'The blocks and the datastore cannot share a store. Give each a NamespaceDatastore of it.',
    )
  return RepoResources.during(location, false, async (resources) => {
    const { files } = resources
    const formats = new BlockFormats({ hashers })
    const conversion = { location, resources, options: { ...options, formats } }
    const inBatches = async (record: BatchRecord): Promise<void> => {
      const { plan, emptied, damage } = await finishBatches(conversion, record)
      await noteUnfinished(files, 'convert', plan)
      await switchOver(location, resources, plan, { folders: [emptied], areKept: false }, options)
      if (damage !== undefined) throw damage
    }
    const unfinished = await unfinishedPlan<Switch | BatchRecord>(files, 'convert')
    if (unfinished !== undefined && 'allKeys' in unfinished)
      await inBatches(await resumeBatches(conversion, unfinished))
    else if (unfinished !== undefined) {
      const old = await checkCopies(location, resources, unfinished, conversion.options)
      await switchOver(location, resources, unfinished, old, options)
    }

    const first = await planConversion(location, await resources.inspect(), options)
    if (first.isInBatches) await inBatches(await beginBatches(conversion, first.moves[0]?.leaf as FolderLeaf))

    const found = await resources.inspect()
    const { moves, finish, old } = await planConversion(location, found, options)
    if (moves.length === 0) return
    leavesIn(finish.spec)
    const stores = await resources.openStores(found.leaves)
    await verifyChecksums(
      moves.map(({ part }) => stores[part]),
      options,
    )
    const targets: Datastore[] = []
    for (const { to, leaf } of moves)
      targets.push(
        await resources.open(resources.guard(typeof to === 'string' ? storeAt(to, leaf as FolderLeaf) : to)),
      )
    // Only now, when a target that lies in one of these folders has shown itself.
    for (const { folder, leaf } of old) await refuseOthersFiles(folder, leaf)
    const plan: Switch = { ...finish, parts: [] }
    const check = blockCheck(formats, `repo ${location.path}`, options, repairIn(found.leaves))
    for (const [at, move] of moves.entries()) {
      const [{ part }, target] = [move, targets[at] as Datastore]
      await copyPart(location, stores, target, move, {
        ...options,
        check: part === 'blocks' ? check : undefined,
      })
      const digest = await digestOf(target, part, formats, { signal: options.signal })
      plan.parts.push({ part, witness: await keyChecksumOf(target), digest })
    }
    await resources.closeStores()
    // Again, since a copy can take hours.
    for (const { folder, leaf } of old) await refuseOthersFiles(folder, leaf)
    await noteUnfinished(files, 'convert', plan)
    await switchOver(
      location,
      resources,
      plan,
      { folders: old.map(({ folder }) => folder), areKept: false },
      options,
    )
  })
}

async function copyPart(
  location: RepoLocation,
  stores: OpenStores,
  target: Datastore,
  { part, to }: Move,
  options: MoveOptions & { check: PairCheck | undefined },
): Promise<void> {
  const from = stores[part]
  // A file that no key reaches would not be copied.
  const mayHaveStrays = !location.backends.hasGiven(part) || folderWithStrays(from) !== undefined
  if (mayHaveStrays && supports(from, 'scrub')) await from.scrub({ signal: options.signal })
  if (typeof to !== 'string') await refuseSameStore(from, target, part)
  await copyStore(from, target, {
    ...options,
    part,
    replaces: typeof to === 'string',
    ...scopeOf(stores, part),
  })
}

async function switchOver(
  location: RepoLocation,
  { files }: RepoResources,
  finish: Switch,
  old: OldFolders,
  options: ConvertOptions,
): Promise<void> {
  const repo = await folderAt(location, '.')
  for (const { path, copy } of finish.folders) {
    const folder = resolve(repo, path)
    if (old.folders.includes(folder))
      await (old.areKept ? renameDurably(folder, `${folder}.before-convert`) : removeDurably(folder))
    if (copy !== undefined && (await exists(resolve(repo, copy))))
      await renameDurably(resolve(repo, copy), folder)
  }
  const { config, text } = await readConfig(files)
  const configPath = files.pathOf('config')
  const hasMovedDatastore = finish.parts.some(({ part }) => part === 'datastore')
  if (hasMovedDatastore && isReadOnlyKind(leavesOf(specOf(config, configPath), configPath).get('/')))
    await removeDurably(resolve(repo, PROVIDER_KEYSTORE))
  const changed = withSpec(config, finish.spec)
  await writeConfig(files, changed, text)
  await writeSpec(files, specOf(changed, configPath))

  const leaves = leavesIn(finish.spec)
  for (const { part } of finish.parts) {
    const target = options[part]
    const isExternal = leaves.get(MOUNTPOINTS[part])?.type === 'external'
    location.backends.replace(part, isExternal && typeof target === 'object' ? target : undefined)
  }
}
