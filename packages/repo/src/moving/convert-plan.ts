import { realpath, stat } from 'node:fs/promises'
import { dirname, relative, resolve, sep } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import type { Shard } from '@stowage/datastore-core'
import { quote, unlessMissing, withAdvice } from '@stowage/datastore-core/internal'
import { type Datastore, InvalidParametersError } from '@stowage/interface-datastore'
import { withSpec } from '../config/initial-config.js'
import { type Config, fieldOf } from '../config/json.js'
import { MoveFailedError } from '../errors.js'
import { exists } from '../files/paths.js'
import type { RepoLocation } from '../resources/repo-resources.js'
import {
  type FolderLeaf,
  folderKindOf,
  isReadOnlyKind,
  kindOf,
  type Leaf,
  type Part,
  STORE_KINDS,
} from '../stores/store-kinds.js'
import { DEFAULT_LEAVES, leavesOf, mountOf, specOf } from '../stores/store-spec.js'
import type { MoveOptions } from './copy.js'

/** A kind of store in the repo's folder, or a store of your own. Kubo cannot open a repo with `'pack'`. */
export type ConvertTarget = 'flatfs' | 'levelds' | 'pack' | Datastore

export interface ConvertOptions extends MoveOptions {
  blocks?: ConvertTarget | undefined
  /** Not flatfs: Kubo would find no pins in it. */
  datastore?: Exclude<ConvertTarget, 'flatfs' | 'pack'> | undefined
  /** How blocks in flatfs are to be sharded. */
  shard?: Shard | string | undefined
  /** Finishes a conversion between flatfs and the packed store although blocks have been lost since it was interrupted. */
  acceptLoss?: boolean | undefined
  /** @internal Lets tests move little data in several batches. */
  batchBlocks?: number | undefined
}

/** All that is left to do once the copies are verified. It is stored, so it holds only JSON. */
export interface Switch {
  /** Each part that has moved, with checksums of its keys and of its values, by which its copy is known. */
  parts: Array<{ part: Part; witness: string; digest?: string }>
  /** `Datastore.Spec` from then on. */
  spec: Config
  /** Each is removed, and replaced by its copy if it has one. Relative to the repo, which may be moved. */
  folders: Array<{ path: string; copy?: string }>
  /** Whether the blocks have moved in batches, so that the old store has none left. */
  isEmptied?: boolean
  /** The new store of a conversion that has turned back. It is empty, and one of `folders`. */
  abandoned?: FolderLeaf
}

export interface Move {
  part: Part
  leaf: Leaf
  /** A caller's store, or the folder for the copy. */
  to: Datastore | string
}

/** Kubo's list of what to announce, in stores of the datastore's kind. A daemon fills it anew when it starts. */
export const PROVIDER_KEYSTORE = 'provider-keystore'

export const MOUNTPOINTS = { blocks: '/blocks', datastore: '/' } as const

/** What has to move for a repo to be as the options ask. It changes nothing. */
export async function planConversion(
  location: RepoLocation,
  { config, leaves }: { config: Config; leaves: Map<string, Leaf> },
  options: ConvertOptions,
): Promise<{
  moves: Move[]
  finish: Omit<Switch, 'parts'>
  old: Array<{ folder: string; leaf: FolderLeaf }>
  /** Whether the blocks move in batches. That is then the only move, and the datastore needs a plan of its own afterwards. */
  isInBatches: boolean
}> {
  // In any other layout the parts share a store or have several, so both move.
  const isUsual = leaves.size === 2 && leaves.has('/blocks') && leaves.has('/')
  const moves: Move[] = []
  const mounts: unknown[] = []
  const replaced: Array<{ folder: string; leaf: FolderLeaf }> = []
  const folders = new Map<string, string | undefined>()
  let isInBatches = false

  for (const part of ['blocks', 'datastore'] as const) {
    const now = leaves.get(MOUNTPOINTS[part])
    const isGiven = location.backends.hasGiven(part)
    if (
      part === 'blocks' &&
      options.shard !== undefined &&
      !options.blocks &&
      (isGiven || now === undefined || !('shardFunc' in now))
    )
      throw withAdvice(new InvalidParametersError('Only blocks in flatfs have a shard.'), {
        kind: 'moveToFlatfs',
        text: "To move them there, add blocks: 'flatfs'.",
      })
    const mayStay = isGiven || (isUsual && !isReadOnlyKind(now))
    const wanted = targetOf(part, options) ?? (mayStay ? undefined : DEFAULT_LEAVES[part].type)
    const leaf = wanted === undefined ? undefined : leafFor(part, wanted, now, options)
    const isThere = isGiven
      ? location.backends.isGiven(part, wanted)
      : isUsual && typeof wanted === 'string' && isDeepStrictEqual(leaf, now)
    if (leaf === undefined || isThere || isInBatches) {
      mounts.push(configuredMount(config, part) ?? mountOf(MOUNTPOINTS[part], now ?? { type: 'external' }))
      continue
    }

    mounts.push(mountOf(MOUNTPOINTS[part], leaf))
    for (const [mountpoint, old] of isGiven ? [] : leaves) {
      if (!('path' in old) || (mountpoint === '/blocks') !== (part === 'blocks')) continue
      const folder = await folderAt(location, old.path)
      folders.set(folder, undefined)
      replaced.push({ folder, leaf: old })
    }
    if (!('path' in leaf)) {
      moves.push({ part, leaf, to: wanted as Datastore })
      continue
    }
    const folder = await folderAt(location, leaf.path)
    if (!folders.has(folder) && (await exists(folder)))
      throw new MoveFailedError(
        `${folder} is in the way of the ${part}. Move it elsewhere, then convert again.`,
      )
    const copy = `${folder}.to-${kindOf(leaf).target?.copyName(leaf)}`
    folders.set(folder, copy)
    moves.push({ part, leaf, to: copy })
    isInBatches = isUsual && !isGiven && now?.type !== leaf.type && [now, leaf].every(takesBatches)
  }

  const all = await Promise.all(
    [location.path, ...location.backends.foldersOf(leaves)].map((path) => folderAt(location, path)),
  )
  for (const folder of folders.keys()) await refuseShared(folder, all)
  const from = (path: string): string => relative(all[0] as string, path)
  return {
    moves,
    old: replaced,
    isInBatches,
    finish: {
      spec: { mounts, type: 'mount' },
      folders: [...folders].map(([path, copy]) => ({ path: from(path), ...(copy && { copy: from(copy) }) })),
    },
  }
}

const takesBatches = (leaf: Leaf | undefined): boolean =>
  leaf !== undefined && 'path' in leaf && kindOf(leaf).roomFor !== undefined

export function targetOf(part: Part, options: ConvertOptions): string | Datastore | undefined {
  const isSharded = part === 'blocks' && options.shard !== undefined
  const target = options[part] ?? (isSharded ? DEFAULT_LEAVES.blocks.type : undefined)
  if (isSharded && target !== DEFAULT_LEAVES.blocks.type)
    throw new InvalidParametersError('Only blocks in flatfs have a shard.')
  const kinds = [...STORE_KINDS.keys()].filter((type) => folderKindOf(type)?.target?.parts.includes(part))
  if (
    typeof target === 'string'
      ? kinds.includes(target)
      : target === undefined || 'queryKeys' in Object(target)
  )
    return target
  throw new InvalidParametersError(
    `The ${part} can go to ${kinds.join(', ')} or a Datastore, not ${quote(target)}.`,
  )
}

function leafFor(
  part: Part,
  target: string | Datastore,
  now: Leaf | undefined,
  options: ConvertOptions,
): Leaf {
  if (typeof target !== 'string') return { type: 'external' }
  const old: Partial<FolderLeaf> = now ?? {}
  // Kubo names the folders of pebble and badger for their types, and those names would mislead.
  const path = isReadOnlyKind(now) && old.path === old.type ? undefined : old.path
  return { type: target, path: path ?? part, ...folderKindOf(target)?.target?.fields?.(old, options) }
}

/** A mount that stays keeps the settings that only Kubo reads. */
function configuredMount(config: Config, part: Part): unknown {
  const mounts = fieldOf(fieldOf(config.Datastore, 'Spec'), 'mounts')
  const fits = (mount: unknown): boolean =>
    fieldOf(mount, 'mountpoint') === MOUNTPOINTS[part] && fieldOf(mount, 'type') !== 'mount'
  return Array.isArray(mounts) ? mounts.find(fits) : undefined
}

export function storeAt(path: string, leaf: FolderLeaf): Datastore {
  return kindOf(leaf).make({ ...leaf, path }, { readOnly: false, sync: true })
}

export function leavesIn(spec: Config): Map<string, Leaf> {
  return leavesOf(specOf(withSpec({}, spec), 'the new spec'), 'the new spec')
}

/** Through links, so that a store on another disk stays there. */
export async function folderAt(location: RepoLocation, path: string): Promise<string> {
  const folder = resolve((await unlessMissing(realpath(location.path))) ?? location.path, path)
  return (await unlessMissing(realpath(folder))) ?? folder
}

/** A folder that is to be removed must hold one store and nothing else. */
async function refuseShared(folder: string, [repo, ...stores]: string[]): Promise<void> {
  const [own, parent] = await Promise.all([folder, dirname(folder)].map((path) => unlessMissing(stat(path))))
  const isMountPoint = own !== undefined && own.dev !== parent?.dev
  if (!isMountPoint && folder !== repo && ![repo, ...stores].some((other) => other?.startsWith(folder + sep)))
    return
  throw withAdvice(
    new MoveFailedError(
      `${folder} cannot be replaced, since it ${isMountPoint ? 'is a mount point' : 'holds other parts of the repo'}.`,
    ),
    { kind: 'copyRepo', text: 'Use copyTo() to make a new repo.' },
  )
}
