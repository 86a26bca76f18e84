import { resolve } from 'node:path'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { type Datastore, InvalidParametersError, Key } from '@stowage/interface-datastore'
import { readConfig, writeConfig } from '../config/config-file.js'
import { withSpec } from '../config/initial-config.js'
import { MoveFailedError } from '../errors.js'
import { Holding, type OpenStores, type Site } from '../holding.js'
import { exists } from '../paths.js'
import { writeSpec } from '../spec.js'
import { leavesOf, specOf } from '../stores/store-spec.js'
import { type ConvertOptions, folderAt, type Move, planConversion, type Switch } from './convert-plan.js'
import { copyStore, type MoveOptions, skipsIn } from './copy.js'
import { removeDurably, renameDurably } from './folders.js'
import { noteUnfinished, unfinishedPlan } from './unfinished.js'

const PROBE = new Key('/stowage/probe')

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
    if (unfinished !== undefined) await switchOver(site, holding, unfinished, options)

    const found = await holding.inspect()
    const { moves, finish } = await planConversion(site, found, options)
    if (moves.length === 0) return
    leavesOf(specOf(withSpec({}, finish.spec), 'the new spec'), 'the new spec')
    const stores = await holding.openStores(found.leaves)
    for (const move of moves) await copyPart(holding, stores, move, options)
    await holding.closeStores()
    await noteUnfinished(files, 'convert', finish)
    await switchOver(site, holding, finish, options)
  })
}

async function copyPart(
  holding: Holding,
  stores: OpenStores,
  { part, leaf, to }: Move,
  options: MoveOptions,
): Promise<void> {
  const from = stores[part]
  // A file that no key reaches would not be copied.
  if (from instanceof FlatfsDatastore) await from.scrub({ signal: options.signal })
  const target = await holding.open(holding.guard(typeof to === 'string' ? storeAt(to, leaf) : to))
  if (typeof to !== 'string') await refuseSameStore(from, target, part)
  await copyStore(from, target, {
    ...options,
    part,
    replaces: typeof to === 'string',
    skips: skipsIn(stores, part),
  })
}

function storeAt(folder: string, leaf: Move['leaf']): Datastore {
  return leaf.type === 'flatfs'
    ? new FlatfsDatastore(folder, { shard: leaf.shardFunc })
    : new LevelDatastore(folder)
}

/** A copy into the source itself would pass every check, and then be removed with it. */
async function refuseSameStore(from: Datastore, to: Datastore, part: string): Promise<void> {
  const count = async (): Promise<number> => {
    let keys = 0
    for await (const _ of from.queryKeys({})) keys++
    return keys
  }
  await to.put(PROBE, new Uint8Array(0))
  const withProbe = await count()
  await to.delete(PROBE)
  if ((await count()) !== withProbe)
    throw new MoveFailedError(
      `The target for the ${part} lies in the store that they are in now. Choose another.`,
    )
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
  const spec = specOf(changed, files.pathOf('config'))
  await writeSpec(files, spec)

  const leaves = leavesOf(spec, files.pathOf('config'))
  for (const part of finish.parts) {
    const target = options[part]
    const isExternal = leaves.get(part === 'blocks' ? '/blocks' : '/')?.type === 'external'
    site.backends.replace(part, isExternal && typeof target === 'object' ? target : undefined)
  }
}
