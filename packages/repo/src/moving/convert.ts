import { join, resolve } from 'node:path'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { type Datastore, InvalidParametersError } from '@stowage/interface-datastore'
import { readConfig, writeConfig } from '../config/config-file.js'
import { withSpec } from '../config/initial-config.js'
import type { Config } from '../config/json.js'
import { MoveFailedError } from '../errors.js'
import { Holding, type OpenStores, type Site } from '../holding.js'
import { exists } from '../paths.js'
import { writeSpec } from '../spec.js'
import { type Leaf, leavesOf, specOf } from '../stores/store-spec.js'
import { refuseOthersFiles, refuseSameStore, witnessOf } from './convert-checks.js'
import {
  type ConvertOptions,
  folderAt,
  MOUNTPOINTS,
  type Move,
  planConversion,
  type Switch,
} from './convert-plan.js'
import { copyStore, type MoveOptions, skipsIn } from './copy.js'
import { removeDurably, renameDurably } from './folders.js'
import { noteUnfinished, unfinishedPlan } from './unfinished.js'

/**
 * Moves a repo's blocks or datastore to another store. The repo stays as it was until the copies are verified.
 * What follows is recorded first, and can be repeated from any point.
 */
export function convert(site: Site, options: ConvertOptions): Promise<void> {
  if (typeof options.blocks === 'object' && options.blocks === options.datastore)
    throw new InvalidParametersError(
      'The blocks and the datastore cannot share a store. Give each a NamespaceDatastore of it.',
    )
  return Holding.during(site, false, async (holding) => {
    const { files } = holding
    const unfinished = await unfinishedPlan<Switch>(files, 'convert')
    if (unfinished !== undefined) {
      await requireCopies(site, holding, unfinished, options)
      await switchOver(site, holding, unfinished, options)
    }

    const found = await holding.inspect()
    const { moves, finish, old } = await planConversion(site, found, options)
    if (moves.length === 0) return
    leavesIn(finish.spec)
    const stores = await holding.openStores(found.leaves)
    const targets: Datastore[] = []
    for (const { to, leaf } of moves)
      targets.push(await holding.open(holding.guard(typeof to === 'string' ? storeAt(to, leaf) : to)))
    // Only now, when a target that lies in one of these folders has shown itself.
    for (const { folder, leaf } of old) await refuseOthersFiles(folder, leaf)
    const plan: Switch = { ...finish, parts: [] }
    for (const [at, move] of moves.entries()) {
      await copyPart(stores, targets[at] as Datastore, move, options)
      plan.parts.push({ part: move.part, witness: await witnessOf(targets[at] as Datastore) })
    }
    await holding.closeStores()
    await noteUnfinished(files, 'convert', plan)
    await switchOver(site, holding, plan, options)
  })
}

async function copyPart(
  stores: OpenStores,
  target: Datastore,
  { part, to }: Move,
  options: MoveOptions,
): Promise<void> {
  const from = stores[part]
  // A file that no key reaches would not be copied.
  if (from instanceof FlatfsDatastore) await from.scrub({ signal: options.signal })
  if (typeof to !== 'string') await refuseSameStore(from, target, part)
  await copyStore(from, target, {
    ...options,
    part,
    replaces: typeof to === 'string',
    skips: skipsIn(stores, part),
  })
}

function storeAt(folder: string, leaf: Leaf): Datastore {
  return leaf.type === 'flatfs'
    ? new FlatfsDatastore(folder, { shard: leaf.shardFunc })
    : new LevelDatastore(folder)
}

/** The call that goes on may have been given other stores, or a copy may have been removed meanwhile. */
async function requireCopies(
  site: Site,
  holding: Holding,
  plan: Switch,
  options: ConvertOptions,
): Promise<void> {
  const leaves = leavesIn(plan.spec)
  const repo = await folderAt(site, '.')
  for (const { part, witness } of plan.parts) {
    const leaf = leaves.get(MOUNTPOINTS[part]) as Leaf
    let copy = options[part]
    if ('path' in leaf) {
      const folder = await folderAt(site, leaf.path)
      const staged = plan.folders.find(({ path }) => resolve(repo, path) === folder)?.copy
      const path =
        staged !== undefined && (await exists(resolve(repo, staged))) ? resolve(repo, staged) : folder
      copy = (await exists(join(path, leaf.type === 'flatfs' ? 'SHARDING' : 'CURRENT')))
        ? storeAt(path, leaf)
        : undefined
    }
    if (typeof copy === 'object' && (await witnessOf(await holding.open(copy))) === witness) continue
    throw new MoveFailedError(
      `Repo ${site.path} was left in the middle of convert(), and the verified copy of its ${part} is not ` +
        ('path' in leaf
          ? 'where it was. Put that folder back, and convert again.'
          : 'the store given. Pass the same store as before.'),
    )
  }
  await holding.closeStores()
}

function leavesIn(spec: Config): Map<string, Leaf> {
  return leavesOf(specOf(withSpec({}, spec), 'the new spec'), 'the new spec')
}

async function switchOver(
  site: Site,
  { files }: Holding,
  finish: Switch,
  options: ConvertOptions,
): Promise<void> {
  const repo = await folderAt(site, '.')
  for (const { path, copy } of finish.folders) {
    // Once the copy has gone, it is the copy that has the path.
    if (copy !== undefined && !(await exists(resolve(repo, copy)))) continue
    await removeDurably(resolve(repo, path))
    if (copy !== undefined) await renameDurably(resolve(repo, copy), resolve(repo, path))
  }
  const { config, text } = await readConfig(files)
  const changed = withSpec(config, finish.spec)
  await writeConfig(files, changed, text)
  await writeSpec(files, specOf(changed, files.pathOf('config')))

  const leaves = leavesIn(finish.spec)
  for (const { part } of finish.parts) {
    const target = options[part]
    const isExternal = leaves.get(MOUNTPOINTS[part])?.type === 'external'
    site.backends.replace(part, isExternal && typeof target === 'object' ? target : undefined)
  }
}
