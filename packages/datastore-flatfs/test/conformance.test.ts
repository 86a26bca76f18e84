import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { NextToLast, Prefix, ShardingDatastore } from '@stowage/datastore-core'
import { conformance, variantConformance } from '../../../testing/conformance.js'
import { FlatfsDatastore, FsDatastore } from '../src/index.js'
import { caseInsensitiveDisk } from './case-insensitive-disk.js'
import { SpyDisk } from './spy-disk.js'

function onDisk(suite, name, abilities, make) {
  suite(name, {
    abilities,
    async setup() {
      const [folder, spy] = [mkdtempSync(join(tmpdir(), 'stowage-test-')), new SpyDisk()]
      return Object.assign(await make(folder, spy), { spy, testFolder: folder })
    },
    teardown: ({ testFolder }) => rmSync(testFolder, { recursive: true }),
    breakStore: ({ spy }) => spy.fail('EIO', () => true),
    countValueReads: ({ spy }) => spy.calls.filter(({ op }) => op === 'read').length,
  })
}

const FLATFS = { diskUsage: true, check: true, scrub: true }
const FS = { diskUsage: true }

onDisk(conformance, 'flatfs', FLATFS, (path, disk) => new FlatfsDatastore(path, { disk }))
onDisk(variantConformance, 'flatfs by prefix, unsynced, on a case-insensitive disk', FLATFS, (path, disk) => {
  return new FlatfsDatastore(path, {
    disk: caseInsensitiveDisk(path, disk),
    shard: new Prefix(2),
    sync: false,
  })
})
onDisk(conformance, 'FsDatastore', FS, (path, disk) => new FsDatastore(path, { disk }))
onDisk(
  variantConformance,
  'FsDatastore, flat',
  FS,
  (path, disk) => new FsDatastore(path, { disk, flat: true, reserved: ['a'], sync: false }),
)
onDisk(variantConformance, 'FsDatastore on a case-insensitive disk', FS, (path, disk) => {
  return new FsDatastore(path, { disk: caseInsensitiveDisk(path, disk), sync: false })
})
onDisk(variantConformance, 'sharding over FsDatastore', FS, (path, disk) => {
  return ShardingDatastore.createOrOpen(new FsDatastore(path, { disk, sync: false }), new NextToLast(2))
})
