// What keeps a conversion from removing anything but a store that has been copied.
import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { type Datastore, Key } from '@stowage/interface-datastore'
import { MoveFailedError, printable } from '../errors.js'
import type { Leaf } from '../stores/store-spec.js'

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

/** A copy into the source itself would pass every check, and then be removed with it. */
export async function refuseSameStore(from: Datastore, to: Datastore, part: string): Promise<void> {
  await to.put(PROBE, new Uint8Array(0))
  const withProbe = await witnessOf(from)
  await to.delete(PROBE)
  if ((await witnessOf(from)) !== withProbe)
    throw new MoveFailedError(
      `The target for the ${part} lies in the store that they are in now. Choose another.`,
    )
}

/** What lies within a shard is flatfs's own check. */
export async function refuseOthersFiles(folder: string, leaf: Leaf): Promise<void> {
  const shard = leaf.type === 'flatfs' && new RegExp(`^[0-9A-Z+\\-_=~]{${leaf.shardFunc.split('/').at(-1)}}$`)
  for (const entry of await readdir(folder, { withFileTypes: true })) {
    const { name } = entry
    if (shard ? FLATFS_FILE.test(name) || (shard.test(name) && !entry.isFile()) : LEVEL_FILE.test(name))
      continue
    throw new MoveFailedError(
      printable(
        `${join(folder, name)} is no part of the store there, and would be removed with it. Move it out first.`,
      ),
    )
  }
}
