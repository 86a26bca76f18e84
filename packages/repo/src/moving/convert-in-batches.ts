// A conversion between flatfs and the packed store. While it is unfinished, the blocks are divided between two folders:
// the repo's own store, which the config still names, and the new one. They can be gathered in either.
import { relative } from 'node:path'
import { type BlockFormats, DamagedBlockError } from '@stowage/dag'
import { cidOf, mapAhead } from '@stowage/dag/internal'
import { hasCode, printable, quote, storeDamageIn, withAdvice } from '@stowage/datastore-core/internal'
import { freeBytesAt } from '@stowage/disk/internal'
import { type Datastore, Key, type Pair, supports } from '@stowage/interface-datastore'
import { readConfig } from '../config/config-file.js'
import { type Config, fieldOf } from '../config/json.js'
import { MoveFailedError } from '../errors.js'
import { exists } from '../files/paths.js'
import { noteGapAnywhere } from '../pins/gaps.js'
import type { RepoLocation, RepoResources } from '../resources/repo-resources.js'
import { setAsideKeyOf } from '../resources/set-aside-key.js'
import { isMissing } from '../stores/backends.js'
import { type FolderLeaf, kindOf, type Leaf } from '../stores/store-kinds.js'
import { leavesOf, specOf } from '../stores/store-spec.js'
import { noteUnfinished } from '../stores/unfinished-move.js'
import { checkedBlocks, moveBatches } from './batches.js'
import { checksumOfKeys, keyChecksumOf, refuseOthersFiles } from './convert-checks.js'
import {
  type ConvertOptions,
  folderAt,
  planConversion,
  type Switch,
  storeAt,
  targetOf,
} from './convert-plan.js'
import { repairIn } from './sound-blocks.js'

/** Is left free on the way to the new store, so that there is room to turn back. */
const HEADROOM_BYTES = 1024 * 1024
const LOOKUPS_AT_ONCE = 256

/** The record of such a conversion. It shares no field with `Switch`, so an earlier release cannot act on it. */
export interface BatchRecord {
  /** The new store, as the spec is to name it. */
  target: FolderLeaf
  /** Whether the blocks are on their way back to the repo's own store. */
  isTurnedBack: boolean
  /** The checksum of the keys that the two stores have between them, and those of `setAside`. No batch changes it. */
  allKeys: string
  /** The keys, in Latin-1, of the blocks that were found damaged on the way. */
  setAside: string[]
}

interface Conversion {
  location: RepoLocation
  resources: RepoResources
  options: ConvertOptions & { formats: BlockFormats }
}

/** The leaves have whole paths. */
interface Route {
  own: FolderLeaf
  copy: FolderLeaf
  leaves: Map<string, Leaf>
  /** How the conversion ends if it goes on, and if it turns back. */
  endings: Record<'on' | 'back', Omit<Switch, 'parts'>>
}

/** Finds what would stop the conversion while the repo is still whole, and then records that it has begun. */
export async function beginBatches(conversion: Conversion, target: FolderLeaf): Promise<BatchRecord> {
  const { location, resources, options } = conversion
  const { signal } = options
  const { own, copy, leaves } = await routeTo(conversion, target)
  const from = await openAt(resources, own)
  await refuseOthersFiles(own.path, own)
  if (supports(from, 'scrub')) await from.scrub({ signal })
  let [count, taken, needed] = [0, 0, 0]
  for await (const { key, value, isSound } of checkedBlocks(from, options.formats, options)) {
    if (isSound === false)
      throw withAdvice(
        new DamagedBlockError(`Block ${nameOf(key)} in repo ${location.path} is damaged.`),
        ...repairIn(leaves),
      )
    taken += roomIn(own)(value.length)
    needed += roomIn(copy)(value.length)
    if (++count % 64 === 0) options.onProgress?.({ part: 'old blocks', phase: 'verify', count })
  }
  // A packed store also gives up the room of its deleted blocks.
  if (supports(from, 'diskUsage')) taken = Math.max(taken, await from.diskUsage({ signal }))
  const [wanted, free] = [Math.max(needed - taken, 0) + HEADROOM_BYTES, await freeBytesAt(copy.path)]
  if (free < wanted)
    throw new MoveFailedError(
      `Moving the blocks of repo ${location.path} to ${target.type} takes at least ${wanted} bytes of free room, and the disk has ${free}. ` +
        'Nothing has been removed. Free some disk space, and convert again.',
    )
  // The sign of a salvage goes with the old folder, and no opening may have seen it.
  if (await kindOf(own).damage?.wasSalvaged(own.path)) await noteGapAnywhere(resources.root)
  const allKeys = await checksumOfKeys(keysOfBoth([from, await openAt(resources, copy)], [], options))
  const record = { target, isTurnedBack: false, allKeys, setAside: [] }
  await noteUnfinished(resources.files, 'convert', record)
  return record
}

/** Rejects unless the two folders still have all the blocks. Turns the conversion if the options ask for its other end. */
export async function resumeBatches(conversion: Conversion, found: BatchRecord): Promise<BatchRecord> {
  const { location, resources, options } = conversion
  const wanted = targetOf('blocks', options)
  const { own, copy } = await routeTo(conversion, found.target)
  const refusal = (cause?: unknown): Error =>
    withAdvice(
      new MoveFailedError(
        printable(
          `Repo ${location.path} was left in the middle of a conversion, and ${own.path} and ${copy.path} no longer give the same blocks between them.`,
        ),
        { cause },
      ),
      'Nothing more has been removed. Put both folders back as they were, and convert again.',
      { kind: 'acceptLoss', text: 'To go on with the blocks that are there, pass acceptLoss.' },
    )
  const checksumNow = async (): Promise<string> => {
    const stores: Datastore[] = []
    for (const leaf of [own, copy]) {
      // The repo's own `salvage` refuses an unfinished conversion.
      if (options.acceptLoss && (await exists(leaf.path))) await kindOf(leaf).damage?.salvage(leaf.path)
      // Opening would make an empty store in the place where the missing one has to be put back.
      if (!(await isMissing(leaf))) stores.push(await openAt(resources, leaf))
    }
    return await checksumOfKeys(keysOfBoth(stores, found.setAside, options))
  }
  const allKeys = await checksumNow().catch((error) => {
    throw storeDamageIn(error) === undefined ? error : refusal(error)
  })
  if (allKeys !== found.allKeys) {
    if (!options.acceptLoss) throw refusal()
    await noteGapAnywhere(resources.root)
  }
  const isTurnedBack = wanted === own.type || (wanted !== copy.type && found.isTurnedBack)
  const record = { ...found, allKeys, isTurnedBack }
  await noteUnfinished(resources.files, 'convert', record)
  return record
}

/** Gathers the blocks in one store, and closes both. Resolves to what is left to do, and the folder that is now empty. */
export async function finishBatches(
  conversion: Conversion,
  record: BatchRecord,
): Promise<{ plan: Switch; emptied: string; damage: Error | undefined }> {
  const { location, resources, options } = conversion
  const { own, copy, endings } = await routeTo(conversion, record.target)
  const [source, target] = record.isTurnedBack ? [copy, own] : [own, copy]
  const setAside = new Set(record.setAside)
  const noRoom = (cause?: unknown): Error =>
    new MoveFailedError(
      `The disk has no room for the rest of the blocks of repo ${location.path} in ${target.type}. Nothing is lost. ` +
        `Free some disk space and convert again, or turn back by converting to ${source.type}.`,
      { cause },
    )
  await resources.closeStores()
  const [from, to] = [await openAt(resources, source), await openAt(resources, target)]
  await moveBatches(from, to, {
    ...options,
    roomFor: roomIn(target),
    async room() {
      const free = await freeBytesAt(target.path)
      if (free < HEADROOM_BYTES && !record.isTurnedBack) throw noRoom()
      // The other half is for what `roomFor` does not count, such as folders and compaction.
      return free / 2
    },
    async setAside(damaged) {
      await keepDamaged(resources, damaged)
      for (const { key } of damaged) setAside.add(key.toString('latin1'))
      await noteUnfinished(resources.files, 'convert', { ...record, setAside: [...setAside] })
    },
  }).catch((error: Error) => {
    throw hasCode(error.cause, 'ENOSPC', 'EDQUOT') ? noRoom(error) : error
  })
  // A move can take hours, and the folder is about to be removed.
  if (supports(from, 'check')) await from.check({ signal: options.signal })
  for await (const key of from.queryKeys({ limit: 1 }))
    throw new MoveFailedError(
      `Block ${nameOf(key)} has come into ${source.path} during the conversion. Convert again.`,
    )
  await refuseOthersFiles(source.path, source)
  const parts: Switch['parts'] = [{ part: 'blocks', witness: await keyChecksumOf(to) }]
  await resources.closeStores()
  return {
    plan: { ...endings[record.isTurnedBack ? 'back' : 'on'], parts, isEmptied: true },
    emptied: source.path,
    damage: damageError(location, [...setAside]),
  }
}

/** The config stays as it is until the end, so every attempt finds the same folders. */
async function routeTo({ location, resources }: Conversion, target: FolderLeaf): Promise<Route> {
  const { config } = await readConfig(resources.files)
  const configPath = resources.files.pathOf('config')
  const leaves = leavesOf(specOf(config, configPath), configPath)
  const wanted = { blocks: target.type, shard: target.shardFunc } as ConvertOptions
  const { moves, old, finish, isInBatches } = await planConversion(location, { config, leaves }, wanted)
  const [[move], [replaced]] = [moves, old]
  if (!isInBatches || typeof move?.to !== 'string' || replaced === undefined)
    throw new MoveFailedError(
      `Repo ${location.path} was left in the middle of a conversion to ${target.type}, and now has another block store. ` +
        'Change Datastore.Spec back, give no storageBackends.blocks, and convert again.',
    )
  const abandoned = { ...target, path: relative(await folderAt(location, '.'), move.to) }
  const spec = fieldOf(config.Datastore, 'Spec') as Config
  return {
    own: { ...replaced.leaf, path: replaced.folder },
    copy: { ...target, path: move.to },
    leaves,
    endings: { on: finish, back: { spec, folders: [{ path: abandoned.path }], abandoned } },
  }
}

const openAt = (resources: RepoResources, leaf: FolderLeaf): Promise<Datastore> =>
  resources.open(resources.guard(storeAt(leaf.path, leaf)))

const roomIn = (leaf: FolderLeaf): ((bytes: number) => number) => kindOf(leaf).roomFor ?? ((bytes) => bytes)
const keyFrom = (latin1: string): Key => new Key(Buffer.from(latin1, 'latin1'))
const nameOf = (key: Key): string => String(cidOf(key) ?? quote(key))

/** Gives each key once, though a batch that was interrupted is in both stores. */
async function* keysOfBoth(
  stores: Datastore[],
  setAside: string[],
  { signal }: ConvertOptions,
): AsyncGenerator<Key> {
  // To answer `has`, a packed store would read a record, which may be damaged.
  const asked = stores.find((store) => supports(store, 'statEntry'))
  const skipped = new Set(setAside)
  for (const store of stores) {
    const isNew = async (key: Key): Promise<Key[]> =>
      skipped.has(key.toString('latin1')) || (store !== asked && (await asked?.has(key, { signal })))
        ? []
        : [key]
    for await (const keys of mapAhead(store.queryKeys({}, { signal }), LOOKUPS_AT_ONCE, isNew)) yield* keys
  }
  yield* setAside.map(keyFrom)
}

/** As `verify` would, which cannot open the repo now. */
async function keepDamaged(resources: RepoResources, damaged: Pair[]): Promise<void> {
  const aside = await resources.openDamaged()
  for (const { key, value } of damaged) {
    const cid = cidOf(key)
    await aside.put(cid === undefined ? Key.fromBinary(key.uint8Array()) : setAsideKeyOf(cid), value)
  }
  await aside.sync()
  await noteGapAnywhere(resources.root)
}

function damageError({ path }: RepoLocation, [first, ...others]: string[]): Error | undefined {
  if (first === undefined) return undefined
  const blocks = nameOf(keyFrom(first)) + (others.length > 0 ? ` and ${others.length} more` : '')
  return withAdvice(
    new DamagedBlockError(
      `Repo ${path} opens again, but its conversion has set aside damaged blocks: ${blocks}. Put them again to repair them.`,
    ),
    { kind: 'verify', text: 'verify() lists all damage.' },
  )
}
