import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { conformance, conformanceOfVariants, IN_FULL } from '../../../testing/conformance.js'
import { SpyDisk } from '../../../testing/spy-disk.js'
import { PackDatastore } from '../src/index.js'
import { seal } from './stores.js'

const abilities = {
  diskUsage: true,
  check: true,
  collectGarbage: true,
  quickCount: true,
  writeProfile: true,
  storageFolders: true,
}

const onDisk = (options) => ({
  abilities,
  setup: () => new PackDatastore(mkdtempSync(join(tmpdir(), 'stowage-test-')), options),
  teardown: ({ path }) => rmSync(path, { recursive: true }),
})

function onFailingDisk(options) {
  return {
    ...onDisk(),
    setup() {
      const spy = new SpyDisk()
      return Object.assign(onDisk({ ...options, disk: spy }).setup(), { spy })
    },
    // The keys of the open segment are listed from memory, so it is sealed first.
    async breakStore(store) {
      await seal(store)
      store.spy.fail('EIO', () => true)
    },
  }
}

conformance('PackDatastore', { ...onDisk(), ...IN_FULL })
const variant = conformanceOfVariants(2)
variant('PackDatastore with small segments', onFailingDisk({ segmentBytes: 4096 }))
variant('PackDatastore, unsynced', onFailingDisk({ segmentBytes: 65_536, sync: false }))
