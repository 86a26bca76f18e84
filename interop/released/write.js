// Writes a new folder of data for released.test.ts: `node interop/released/write.js VERSION`. A folder that is there
// stands for users' data, so it is never written again.
import { mkdirSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { startPeer } from '@stowage/cluster'
import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
import { HistoryDatastore } from '@stowage/datastore-history'
import { LevelDatastore } from '@stowage/datastore-level'
import { Key } from '@stowage/interface-datastore'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { writeBackups } from './backups.js'
import { CONTENTS, ODD_KEYS, PIN, partitionsIn } from './contents.js'
import { writeLosses } from './losses.js'
import { writePackedRepo } from './packed-repo.js'
import { writeS3Objects } from './s3-objects.js'
import { writeCustomers, writeLocks } from './services.js'

const folder = join(import.meta.dirname, 'data', process.argv[2])
mkdirSync(folder)

const repo = new Repo(join(folder, 'repo'))
await repo.init(CONTENTS.config)
await repo.open()
const fs = unixfs(repo)
for await (const _ of fs.addAll(CONTENTS.tree, { chunker: 'size-16', pin: PIN }));
await repo.pins.add((await fs.add('direct', { cidVersion: 1, pin: false })).cid, { recursive: false })
await repo.datastore.put(new Key('/local/filesroot'), (await fs.add('in MFS', { pin: false })).cid.bytes)
await fs.add('loose', { pin: false })
await repo.keystore.put('named', CONTENTS.key)

const stores = [FlatfsDatastore, FsDatastore, LevelDatastore].map(
  (Store) => new Store(join(folder, Store.name)),
)
for (const store of stores) await store.open()
for (const store of [repo.datastore, repo.keys, ...stores])
  for (const key of ODD_KEYS) await store.put(key, key.uint8Array())
await repo.put(new Key('/swarm.key'), CONTENTS.key)
for (const store of [repo, ...stores]) await store.close()

await writePackedRepo(join(folder, 'packed-repo'))
await writeS3Objects(join(folder, 's3-objects.json'))

const history = new HistoryDatastore(join(folder, 'HistoryDatastore'))
const partitions = partitionsIn(join(folder, 'PartitionedDatastore'))
for (const store of [history, partitions]) {
  await store.open()
  for (const key of ODD_KEYS) await store.put(key, Uint8Array.of(0))
  for (const key of ODD_KEYS) await store.put(key, key.uint8Array())
}
await history.prune({ keep: 1 })
await history.branch('draft').put(ODD_KEYS[0], CONTENTS.key)
await history.branch('draft').delete(ODD_KEYS[0])
for (const store of [history, partitions]) await store.close()

// The peer's repo has the identity above, and so no private key.
const peerRepo = new Repo(join(folder, 'peer/repo'))
await peerRepo.init(CONTENTS.config)
const peer = await startPeer({ name: 'one', data: join(folder, 'peer'), listen: { api: '0', pinning: '0' } })
const body = new FormData()
body.append('file', new Blob(['in a cluster']), 'file')
const query = `name=${PIN.name}&meta-owner=tests&replication=1&expire-at=${PIN.expiresAt.toJSON()}`
const { cid } = await (await fetch(`${peer.urls.api}/add?${query}`, { method: 'POST', body })).json()
await fetch(`${peer.urls.pinning}/pins`, { method: 'POST', body: JSON.stringify({ cid, name: 'a request' }) })
await peer.close()

for (const write of [writeBackups, writeLosses, writeLocks, writeCustomers]) await write(folder)

// LevelDB's diary is no part of the data.
for (const path of readdirSync(folder, { recursive: true }))
  if (/\/LOG(\.old)?$/.test(path)) rmSync(join(folder, path))
