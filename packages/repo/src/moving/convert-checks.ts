// What keeps a conversion from removing anything but a store that has been copied.
import { createHash } from 'node:crypto'
import type { Dirent } from 'node:fs'
import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import type { BlockFormats } from '@stowage/dag'
import { cidOf } from '@stowage/dag/internal'
import { printable, unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, Key } from '@stowage/interface-datastore'
import { MoveFailedError } from '../errors.js'
import type { Leaf } from '../stores/store-spec.js'
import { occupied } from './copy.js'

const PROBE = new Key('/stowage/probe')
const LEVEL_FILE = /^(CURRENT(\.\w+)?|LOCK|LOG(\.old)?|MANIFEST-\d+|\d+\.(log|ldb|sst|dbtmp|tmp)|\.DS_Store)$/
const FLATFS_FILE = /^((SHARDING|_README)(\.data)?|diskUsage\.cache|\.temp|\.DS_Store)$/

/** The number of a store's keys and a checksum of them, whatever their order. */
export async function witnessOf(store: Datastore): Promise<string> {
  let [count, sum] = [0, 0]
  for await (const key of store.queryKeys({})) {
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
  const withProbe = await witnessOf(from)
  await to.delete(PROBE)
  if ((await witnessOf(from)) !== withProbe)
    throw new MoveFailedError(
      `The target for the ${part} lies in the store that they are in now. Choose another.`,
    )
}

/** The paths in a store's folder that are not the store's. What lies within a shard is flatfs's own check. */
export async function othersFiles(folder: string, leaf: Leaf): Promise<string[]> {
  const shard = leaf.type === 'flatfs' && new RegExp(`^[0-9A-Z+\\-_=~]{${leaf.shardFunc.split('/').at(-1)}}$`)
  const isOwn = (entry: Dirent): boolean =>
    shard
      ? FLATFS_FILE.test(entry.name) || (shard.test(entry.name) && !entry.isFile())
      : LEVEL_FILE.test(entry.name)
  const entries = await readdir(folder, { withFileTypes: true })
  return entries.filter((entry) => !isOwn(entry)).map(({ name }) => join(folder, name))
}

export async function refuseOthersFiles(folder: string, leaf: Leaf): Promise<void> {
  const [path] = await othersFiles(folder, leaf)
  if (path === undefined) return
  throw new MoveFailedError(
    printable(`${path} is no part of the store there, and would be removed with it. Move it out first.`),
  )
}
