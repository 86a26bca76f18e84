// Writes a new folder of data for released.test.ts: `node interop/released/write.js VERSION`. A folder that is there
// stands for users' data, so it is never written again.
import { mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { Key } from '@stowage/interface-datastore'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { CONTENTS, ODD_KEYS, PIN } from './contents.js'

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

// LevelDB's diary is no part of the data.
for (const level of ['repo/datastore', 'LevelDatastore'])
  for (const name of ['LOG', 'LOG.old']) rmSync(join(folder, level, name), { force: true })
