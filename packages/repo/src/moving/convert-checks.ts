// What keeps a conversion from removing anything but a store that has been copied.
import { createHash } from 'node:crypto'
import type { Dirent } from 'node:fs'
import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import type { BlockFormats } from '@stowage/dag'
import { cidOf } from '@stowage/dag/internal'
import { foldersOf, printable, unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, Key, supports } from '@stowage/interface-datastore'
import { MoveFailedError } from '../errors.js'
import { type FolderLeaf, folderKindOf, kindOf } from '../stores/store-kinds.js'
import { occupied } from './copy.js'

const PROBE = new Key('/stowage/probe')
/** macOS leaves it in any folder that it shows. */
const FINDER_FILE = '.DS_Store'

export const keyChecksumOf = (store: Datastore): Promise<string> => checksumOfKeys(store.queryKeys({}))

/** The number of the keys and a checksum of them, whatever their order. */
export async function checksumOfKeys(keys: AsyncIterable<Key>): Promise<string> {
  let [count, sum] = [0, 0]
  for await (const key of keys) {
    count++
    sum = (sum + key.uint8Array().reduce((hash, byte) => Math.imul(hash ^ byte, 0x01000193), 1)) >>> 0
  }
  return `${count} ${sum}`
}

export const NO_VALUES = '0'

/** A digest of the values that no block's hash vouches for, with their keys, whatever their order. */
export async function digestOf(
  store: Datastore,
  part: string,
  formats: BlockFormats,
  options: AbortOptions,
): Promise<string> {
  let sum = 0n
  const add = (key: Key, value: Uint8Array): void => {
    const hash = createHash('sha256')
      .update(`${key.uint8Array().length} `)
      .update(key.uint8Array())
      .update(value)
    sum = BigInt.asUintN(256, sum + BigInt(`0x${hash.digest('hex')}`))
  }
  if (part !== 'blocks') for await (const { key, value } of store.query({}, options)) add(key, value)
  else
    for await (const key of store.queryKeys({}, options)) {
      const cid = cidOf(key)
      if (cid === undefined || !formats.hasherOf(cid.multihash.code)) add(key, await store.get(key, options))
    }
  return sum.toString(16)
}

/** A copy into the source itself would pass every check, and then be removed with it. */
export async function refuseSameStore(from: Datastore, to: Datastore, part: string): Promise<void> {
  // An empty one is the probe of an attempt that was killed.
  if (await unlessMissing(to.getSize(PROBE))) throw occupied(part, PROBE)
  await to.put(PROBE, new Uint8Array(0))
  const withProbe = await keyChecksumOf(from)
  await to.delete(PROBE)
  if ((await keyChecksumOf(from)) !== withProbe)
    throw new MoveFailedError(
      `The target for the ${part} lies in the store that they are in now. Choose another.`,
    )
}

/** The paths in a store's folder that are not the store's. What lies within a shard is flatfs's own check. */
export async function othersFiles(folder: string, leaf: FolderLeaf): Promise<string[]> {
  const kind = kindOf(leaf)
  const isOwn = (entry: Dirent): boolean =>
    entry.name === FINDER_FILE || kind.owns(entry.name, entry.isFile(), leaf)
  const entries = await readdir(folder, { withFileTypes: true })
  return entries.filter((entry) => !isOwn(entry)).map(({ name }) => join(folder, name))
}

export async function refuseOthersFiles(folder: string, leaf: FolderLeaf): Promise<void> {
  const [path] = await othersFiles(folder, leaf)
  if (path === undefined) return
  throw new MoveFailedError(
    printable(`${path} is no part of the store there, and would be removed with it. Move it out first.`),
  )
}

/** The folder of a store that can hold files which no key reaches. A part of such a store has none of its own. */
export function folderWithStrays(store: Datastore): string | undefined {
  const isWhole = supports(store, 'quickCount')
  return foldersOf(isWhole ? [store] : []).find(({ format }) => folderKindOf(format)?.canHaveStrays)?.path
}
