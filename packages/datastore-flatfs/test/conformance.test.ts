import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { NextToLast, Prefix, ShardingDatastore } from '@stowage/datastore-core'
import { conformanceOfVariants } from '../../../testing/conformance.js'
import { FlatfsDatastore, FsDatastore } from '../src/index.js'
import { caseInsensitiveDisk } from './case-insensitive-disk.js'
import { SpyDisk } from './spy-disk.js'

const conformance = conformanceOfVariants(6)

function onDisk(name, abilities, make) {
  conformance(name, {
    abilities,
    async setup() {
      const [folder, spy] = [mkdtempSync(join(tmpdir(), 'stowage-test-')), new SpyDisk()]
      return Object.assign(await make(folder, spy), { spy, testFolder: folder })
    },
    teardown: ({ testFolder }) => rmSync(testFolder, { recursive: true }),
    breakStore: ({ spy }) => spy.fail('EIO', () => true),
    createSecondHandle: ({ testFolder }) => make(testFolder, new SpyDisk()),
    // A read shows which file holds the key.
    async breakWritesTo(store, key) {
      await store.has(key)
      const file = store.spy.calls.findLast(({ op }) => op === 'size').path
      return store.spy.fail('EIO', ({ op, path, to }) => to === file || (op === 'unlink' && path === file))
    },
    countValueReads: ({ spy }) => spy.calls.filter(({ op }) => op === 'read').length,
  })
}

const FLATFS = {
  diskUsage: true,
  check: true,
  scrub: true,
  quickCount: true,
  statEntry: true,
  writeProfile: true,
  storageFolders: true,
}
const FS = { diskUsage: true }

onDisk('flatfs', FLATFS, (path, disk) => new FlatfsDatastore(path, { disk }))
onDisk('flatfs by prefix, unsynced, on a case-insensitive disk', FLATFS, (path, disk) => {
  return new FlatfsDatastore(path, {
    disk: caseInsensitiveDisk(path, disk),
    shard: new Prefix(2),
    sync: false,
  })
})
onDisk('FsDatastore', FS, (path, disk) => new FsDatastore(path, { disk }))
onDisk(
  'FsDatastore, flat',
  FS,
  (path, disk) => new FsDatastore(path, { disk, flat: true, reserved: ['a'], sync: false }),
)
onDisk('FsDatastore on a case-insensitive disk', FS, (path, disk) => {
  return new FsDatastore(path, { disk: caseInsensitiveDisk(path, disk), sync: false })
})
onDisk('sharding over FsDatastore', FS, (path, disk) => {
  return ShardingDatastore.createOrOpen(new FsDatastore(path, { disk, sync: false }), new NextToLast(2))
})
