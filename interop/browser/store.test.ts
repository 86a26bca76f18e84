import { interfaceDatastoreTests } from '@stowage/interface-datastore-tests'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { bundleForBrowser } from '../../scripts/browser-bundle.js'
import { describeWithChromium, serve, setQuota, tabOn, useChromium } from '../../testing/chromium.js'

const abilities = { ordered: true, atomicBatch: true, diskUsage: true }
const bulk = { entries: 2100, bytes: 5 * 2 ** 20 }

const SUITE = `
  import { LevelDatastore } from '@stowage/datastore-level'
  import { interfaceDatastoreTests } from '@stowage/interface-datastore-tests'

  const { transaction } = IDBDatabase.prototype
  const getters = { get: IDBObjectStore.prototype.get, getAll: IDBObjectStore.prototype.getAll }
  let reads = 0
  for (const [name, getter] of Object.entries(getters))
    IDBObjectStore.prototype[name] = function (...args) {
      if (!this.name.endsWith(' sizes')) reads++
      return getter.apply(this, args)
    }

  globalThis.tests = []
  interfaceDatastoreTests({
    describe: (_, body) => body(),
    it: (_, test) => tests.push(test),
    abilities: ${JSON.stringify(abilities)},
    bulk: ${JSON.stringify(bulk)},
    setup() {
      const database = crypto.randomUUID()
      return Object.assign(new LevelDatastore(database), { another: () => new LevelDatastore(database) })
    },
    createSecondHandle: ({ another }) => another(),
    breakWritesTo(_, key) {
      const sound = { put: IDBObjectStore.prototype.put, delete: IDBObjectStore.prototype.delete }
      for (const [name, write] of Object.entries(sound))
        IDBObjectStore.prototype[name] = function (...args) {
          if (indexedDB.cmp(args.at(-1), key.uint8Array()) === 0) throw new DOMException('Broken', 'UnknownError')
          return write.apply(this, args)
        }
      return () => Object.assign(IDBObjectStore.prototype, sound)
    },
    teardown: () => Object.assign(IDBDatabase.prototype, { transaction }),
    countValueReads: () => reads,
    breakStore() {
      IDBDatabase.prototype.transaction = () => {
        throw new DOMException('A file is lost', 'NotFoundError')
      }
    },
  })`

const APP = `
  import { LevelDatastore } from '@stowage/datastore-level'
  import { byKeyDescending, Key } from '@stowage/interface-datastore'
  async function opened(name = 'store') {
    const store = new LevelDatastore(name)
    await store.open()
    return store
  }
  const failureOf = (call) => call.then(() => 'no failure', ({ code, message }) => ({ code, message }))
  Object.assign(globalThis, { opened, failureOf, byKeyDescending, key: (path) => new Key(path) })`

const WITH_THEIRS = `${APP}
  import { LevelDatastore as TheirStore } from 'datastore-level'
  import { Key as TheirKey } from 'interface-datastore'
  Object.assign(globalThis, { TheirStore, TheirKey })`

const scriptOf = async (entry) => (await bundleForBrowser(entry, { format: 'iife' })).code

describeWithChromium('LevelDatastore in Chromium', () => {
  const chromium = useChromium()
  const newTab = async (entry = APP) => chromium.tab(await chromium.site(await scriptOf(entry)))

  describe('the conformance suite', () => {
    const suite = {}
    beforeAll(async () => {
      suite.site = await serve(await scriptOf(SUITE))
      suite.tab = await tabOn(chromium.browser, suite.site.origin)
    })
    afterAll(() => suite.site.close())

    // The same abilities list the same tests here, and each runs its twin in the page.
    let count = 0
    function inPage(name) {
      const at = count++
      it(name, async ({ skip }) => {
        const [length, reason] = await suite.tab.evaluate(async (n) => {
          const reasons = []
          await tests[n]({ skip: (reason) => reasons.push(reason) })
          return [tests.length, ...reasons]
        }, at)
        expect(length).toBe(count)
        if (reason) skip(reason)
      })
    }
    interfaceDatastoreTests({ describe, it: inPage, abilities, setup() {} })
  })

  it('goes on with a query whose loop awaits timers and writes, in both directions', async () => {
    const tab = await newTab()
    const [names, seen] = await tab.evaluate(async () => {
      const store = await opened()
      const names = Array.from({ length: 40 }, (_, n) => `/a/${100 + n}`)
      await Array.fromAsync(
        store.putMany(names.map((name) => ({ key: key(name), value: new Uint8Array(200_000) }))),
      )
      const seen = []
      for (const orders of [[], [byKeyDescending]])
        for await (const pair of store.query({ prefix: '/a/', orders })) {
          await new Promise((resolve) => setTimeout(resolve))
          await store.put(key('/last'), pair.key.uint8Array())
          seen.push(String(pair.key))
        }
      return [names, seen]
    })
    expect(seen).toEqual([...names, ...names.toReversed()])
  })

  it('reads few values for a query with a limit of 1', async () => {
    const tab = await newTab()
    const read = await tab.evaluate(async () => {
      const store = await opened()
      const pairs = Array.from({ length: 2000 }, (_, n) => ({ key: key(`/${n}`), value: new Uint8Array(10) }))
      await Array.fromAsync(store.putMany(pairs))
      const { getAll } = IDBObjectStore.prototype
      const requests = []
      IDBObjectStore.prototype.getAll = function (...args) {
        return requests[requests.push(getAll.apply(this, args)) - 1]
      }
      await Array.fromAsync(store.query({ limit: 1 }))
      return Math.max(...requests.map(({ result }) => result.length))
    })
    expect(read).toBeGreaterThan(0)
    expect(read).toBeLessThanOrEqual(16)
  })

  it('stores no more of a buffer than the value that is a part of it', async () => {
    const tab = await newTab()
    const stored = await tab.evaluate(async () => {
      const store = await opened()
      const value = new Uint8Array(1_000_000).subarray(5, 10)
      await store.put(key('/a'), value)
      await Array.fromAsync(store.putMany([1, 2].map((n) => ({ key: key(`/${n}`), value }))))
      return Promise.all(['/a', '/1'].map(async (name) => (await store.get(key(name))).buffer.byteLength))
    })
    expect(stored).toEqual([5, 5])
  })

  it('refuses a batch past the quota whole, with a typed error', async () => {
    const tab = await newTab()
    await setQuota(tab, 1_000_000)
    const [failure, names] = await tab.evaluate(async () => {
      const store = await opened()
      await store.put(key('/before'), Uint8Array.of(1))
      const batch = store.batch()
      batch.delete(key('/before'))
      for (let n = 0; n < 40; n++) batch.put(key(`/${n}`), crypto.getRandomValues(new Uint8Array(65_536)))
      return [await failureOf(batch.commit()), (await Array.fromAsync(store.queryKeys({}))).map(String)]
    })
    expect(failure).toMatchObject({ code: 'ERR_QUOTA_EXCEEDED', message: expect.stringContaining('"store"') })
    expect(names).toEqual(['/before'])
  })

  it("fails, and does not answer 'absent', once the user has cleared the site's data", async () => {
    const tab = await newTab()
    await tab.evaluate(async () => {
      globalThis.store = await opened()
      await store.put(key('/a'), Uint8Array.of(1))
    })
    const session = await chromium.browser.newCDPSession(tab)
    await session.send('Storage.clearDataForOrigin', {
      origin: new URL(tab.url()).origin,
      storageTypes: 'all',
    })
    expect(await tab.evaluate(() => failureOf(store.has(key('/a'))))).toMatchObject({
      code: 'ERR_HAS_FAILED',
    })
  })

  it('opens a database with the layout that has been released', async () => {
    const tab = await newTab()
    const found = await tab.evaluate(async () => {
      const request = indexedDB.open('level-js-store', 1000)
      request.onupgradeneeded = () => {
        request.result.createObjectStore('store').put(Uint8Array.of(1, 2), Uint8Array.of(0x2f, 0xff))
        request.result.createObjectStore('store sizes').put(2, Uint8Array.of(0x2f, 0xff))
      }
      await new Promise((onsuccess) => Object.assign(request, { onsuccess }))
      const pairs = await Array.fromAsync((await opened()).query({}))
      return pairs.map(({ key, value }) => `${key.toString('hex')} ${value}`)
    })
    expect(found).toEqual(['2fff 1,2'])
  })

  it('takes over a database of datastore-level with its data, once that has closed it', async () => {
    const tab = await newTab(WITH_THEIRS)
    const [whileOpen, pairs, usage] = await tab.evaluate(async () => {
      const old = new TheirStore('store')
      await old.open()
      await old.put(new TheirKey('/a'), Uint8Array.of(1, 2))
      await old.put(new TheirKey('/é'), Uint8Array.of(3))
      await failureOf(opened())
      const whileOpen = await failureOf(opened())
      await old.close()
      const store = await opened()
      const pairs = (await Array.fromAsync(store.query({}))).map(({ key, value }) => `${key} ${value}`)
      return [whileOpen, pairs, await store.diskUsage()]
    })
    expect(whileOpen).toMatchObject({
      code: 'ERR_OPEN_FAILED',
      message: expect.stringMatching(/another library/),
    })
    expect([pairs, usage]).toEqual([['/a 1,2', '/é 3'], 3])
  })
})
