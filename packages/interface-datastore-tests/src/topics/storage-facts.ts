// The abilities by which a store tells about its storage.
import { supports } from '@stowage/interface-datastore'
import { check, failure, same } from '../assert.js'
import { bytes, type Case, noise, sleep } from '../subject.js'

/** Some file systems keep times to two seconds. */
const COARSEST_CLOCK = 2000

export const quickCount: Case[] = [
  {
    name: 'quickCount follows puts, overwrites and deletes, and agrees with diskUsage',
    async run(t) {
      const store = t.with('quickCount')
      same((await store.quickCount()).entries, 0, 'entries of an empty store')
      await t.fill('/a', '/b', '/c/d')
      await store.put(t.key('/a'), noise(5000))
      await store.delete(t.key('/b'))
      await store.delete(t.key('/absent'))
      const count = await store.quickCount()
      same([count.entries, count.estimated], [2, false], 'entries, and whether they are estimated')
      check(count.bytes >= 5000, `5,000 random bytes take as many, not ${count.bytes}`)
      if (supports(store, 'diskUsage')) same(count.bytes, await store.diskUsage(), 'bytes')
    },
  },
]

export const statEntry: Case[] = [
  {
    name: 'statEntry gives the size of a value and the time of its last put, and rejects for an absent key',
    async run(t) {
      const store = t.with('statEntry')
      const [key, start] = [t.key('/a'), Date.now()]
      await store.put(key, bytes('abc'))
      const first = await store.statEntry(key)
      const time = first.modified.getTime()
      same(first.size, 3, 'size')
      check(
        time >= start - COARSEST_CLOCK && time <= Date.now() + COARSEST_CLOCK,
        `${first.modified} is the time of the put`,
      )
      let later = first
      for (let waited = 0; later.modified.getTime() <= time && waited <= COARSEST_CLOCK; waited += 50) {
        await sleep(50)
        await store.put(key, bytes('abc'))
        later = await store.statEntry(key)
      }
      check(later.modified.getTime() > time, 'a later put of the same value gives a later time')
      same(
        (await failure(() => store.statEntry(t.key('/absent')), 'statEntry')).code,
        'ERR_NOT_FOUND',
        'code',
      )
    },
  },
]

export const writeProfile: Case[] = [
  {
    name: 'a put takes no more than writeProfile says, and shared memory if that says so',
    async run(t) {
      const { store } = t
      const { usageOverhead, diskOverhead, reusesSpace, sharedMemory } = t.with('writeProfile').writeProfile()
      check(usageOverhead >= 0 && diskOverhead >= 0, 'the overheads are numbers of bytes')
      const isShared = sharedMemory && typeof SharedArrayBuffer === 'function'
      const value = isShared ? new Uint8Array(new SharedArrayBuffer(1000)) : new Uint8Array(1000)
      const usage = async (): Promise<number> => (supports(store, 'diskUsage') ? store.diskUsage() : 0)
      for (const most of [1000 + usageOverhead, reusesSpace ? 0 : 1000 + usageOverhead]) {
        const [before, content] = [await usage(), noise(1000)]
        value.set(content)
        await store.put(t.key('/a'), value)
        value.fill(0)
        const added = (await usage()) - before
        check(added <= most, `a put of 1,000 bytes adds at most ${most}, not ${added}`)
        await t.expectValue(t.key('/a'), content, 'after its buffer was reused')
      }
    },
  },
]

export const storageFolders: Case[] = [
  {
    name: 'storageFolders gives absolute paths with their formats, also while the store is closed',
    async run(t) {
      const store = t.with('storageFolders')
      const folders = store.storageFolders()
      check(folders.length > 0, 'there is a folder')
      for (const { path, format } of folders) {
        check(/^(\/|\\\\|[a-z]:)/i.test(path), `${path} is an absolute path`)
        check(typeof format === 'string' && format !== '', `${path} has a format`)
      }
      await store.close()
      same(store.storageFolders(), folders, 'folders of the closed store')
    },
  },
]
