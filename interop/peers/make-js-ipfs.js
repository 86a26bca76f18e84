// Has ipfs-repo 17 make a repo in the folder that is named, with js-ipfs's stores and the JSON on standard input.
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import * as dagCbor from '@ipld/dag-cbor'
import * as dagPb from '@ipld/dag-pb'
import { BlockstoreDatastoreAdapter } from 'blockstore-datastore-adapter'
import { NextToLast } from 'datastore-core-8/shard'
import { ShardingDatastore } from 'datastore-core-8/sharding'
import { FsDatastore } from 'datastore-fs'
import { LevelDatastore } from 'datastore-level-9'
import { Key } from 'interface-datastore-7'
import { createRepo } from 'ipfs-repo'
import { FSLock } from 'ipfs-repo/locks/fs'
import { revert } from 'ipfs-repo-migrations'
import { CID } from 'multiformats-11/cid'
import * as raw from 'multiformats-11/codecs/raw'

const path = process.argv[2]
const { config, version, blocks, pins, mfsRoot, keys } = await json(process.stdin)
const backends = () => ({
  root: new FsDatastore(path, { extension: '' }),
  blocks: new BlockstoreDatastoreAdapter(
    new ShardingDatastore(new FsDatastore(join(path, 'blocks'), { extension: '.data' }), new NextToLast(2)),
  ),
  datastore: new LevelDatastore(join(path, 'datastore')),
  keys: new FsDatastore(join(path, 'keys')),
  pins: new LevelDatastore(join(path, 'pins')),
})
const codecOf = (code) => [dagCbor, dagPb, raw].find((codec) => codec.code === code)

const repo = createRepo(path, codecOf, backends(), { repoLock: FSLock })
await repo.init(config)
await repo.open()
for (const { cid, hex } of blocks) await repo.blocks.put(CID.parse(cid), Buffer.from(hex, 'hex'))
for (const { cid, depth, metadata } of pins)
  await repo.pins[depth === 0 ? 'pinDirectly' : 'pinRecursively'](CID.parse(cid), { metadata })
await repo.datastore.put(new Key('/local/filesroot'), CID.parse(mfsRoot).bytes)
for (const [name, text] of Object.entries(keys)) await repo.keys.put(new Key(name), Buffer.from(text))
await repo.close()
await revert(path, backends(), { repoLock: FSLock }, version)
