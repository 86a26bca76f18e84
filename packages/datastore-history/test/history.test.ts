import { MemoryDatastore } from '@stowage/datastore-core'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { byKey, byKeyDescending, Key, UnknownOutcomeError } from '@stowage/interface-datastore'
import fc from 'fast-check'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { conformanceOfVariants } from '../../../testing/conformance.js'
import { all, bytes, errorOf, fill, key, keysOf, systemError, text } from '../../../testing/data.js'
import { lastingFolder, tempFolder } from '../../../testing/folders.js'
import { startScript } from '../../../testing/processes.js'
import { HistoryDatastore } from '../src/index.js'

const conformance = conformanceOfVariants(2)

const abilities = {
  ordered: true,
  atomicBatch: true,
  compareAndSwap: true,
  transactions: true,
  diskUsage: true,
  collectGarbage: true,
}
const folder = lastingFolder()
conformance('a history on LevelDB', {
  setup: () => new HistoryDatastore(folder + Key.random()),
  abilities: { ...abilities, check: true },
})
conformance('a branch beside others', {
  async setup() {
    const store = await opened()
    await fill(store, '/a', '/n/00001')
    await fill(store.branch('draft 2'), '/a', '/b')
    return store.branch('draft')
  },
  abilities,
})

async function opened(location = new MemoryDatastore(), options = {}) {
  const store = new HistoryDatastore(location, options)
  await store.open()
  return store
}

function setClock(time) {
  const now = vi.spyOn(Date, 'now').mockReturnValue(time)
  onTestFinished(() => now.mockRestore())
}

const valuesIn = async (versions) => (await all(versions)).map(({ value }) => value && text(value))
const putAll = async (store, path, ...values) => {
  for (const value of values)
    await (value === null ? store.delete(key(path)) : store.put(key(path), bytes(value)))
}

it('answers as a plain list of all writes does, for any keys, branches and moments', async () => {
  const keys = [[], [0], [0, 0], [0, 1], [1], [97], [97, 0], [97, 47, 97], [97, 255]].map(
    (end) => new Key(Uint8Array.of(47, ...end)),
  )
  const branches = ['main', 'mai', 'main/é']
  const anyKey = fc.constantFrom(...keys)
  const write = fc.record({ key: anyKey, value: fc.option(fc.uint8Array({ maxLength: 2 })) })
  const commit = fc.record({
    branch: fc.constantFrom(...branches),
    writes: fc.uniqueArray(write, { minLength: 1, maxLength: 3, selector: (one) => one.key }),
  })
  const range = fc.record({ gt: anyKey, lte: anyKey }, { requiredKeys: [] })

  const property = fc.asyncProperty(fc.array(commit, { maxLength: 20 }), range, async (commits, range) => {
    const store = await opened()
    const log = []
    for (const { branch, writes } of commits) {
      const batch = store.branch(branch).batch()
      for (const { key, value } of writes) value ? batch.put(key, value) : batch.delete(key)
      await batch.commit()
      const [{ version, time }] = await all(store.branch(branch).history(writes[0].key, { limit: 1 }))
      expect(version).toBeGreaterThan(log[0]?.entry.version ?? 0)
      log.unshift(...writes.map((write) => ({ branch, entry: { ...write, version, time } })))
    }
    const isSelected = ({ key }) =>
      (!range.gt || byKey(key, range.gt) > 0) && (!range.lte || byKey(key, range.lte) <= 0)
    for (const name of branches) {
      for (const version of [Number.MAX_SAFE_INTEGER, log[log.length >> 1]?.entry.version ?? 0]) {
        const view = store.branch(name).at({ version })
        const entries = log
          .filter(({ branch, entry }) => branch === name && entry.version <= version)
          .map(({ entry }) => entry)
          .sort(byKey)
        const newest = entries.filter((entry, at) => entry.key !== entries[at - 1]?.key)
        const pairs = newest.filter(({ value }) => value).map(({ key, value }) => ({ key, value }))
        expect(await all(view.historyMany(keys))).toEqual(entries)
        expect(await all(view.queryHistory({ range }))).toEqual(entries.filter(isSelected))
        expect(await all(view.queryHistory({}, { limit: 1 }))).toEqual(newest)
        expect(await all(view.getMany(pairs.map(({ key }) => key)))).toEqual(pairs)
        expect(await all(view.query({ range, orders: [byKeyDescending] }))).toEqual(
          pairs.filter(isSelected).reverse(),
        )
      }
    }
    for (const key of keys) {
      const used = new Set(log.filter(({ entry }) => entry.key === key).map(({ branch }) => branch))
      expect(await all(store.branches(key))).toEqual([...used].sort())
    }
  })
  await fc.assert(property, { seed: 1, numRuns: 150 })
})

describe('time', () => {
  it('reads the state at a date, which cannot be written', async () => {
    const store = await opened()
    for (const [time, value] of [
      [1000, 'one'],
      [2000, 'two'],
      [3000, null],
    ]) {
      setClock(time)
      await putAll(store, '/a', value)
    }
    const at = async (time) => valuesIn(store.at(new Date(time)).query({}))
    expect(await Promise.all([-5, 999, 1000, 1999, 2000, 3000, 8e15].map(at))).toEqual([
      [],
      [],
      ['one'],
      ['one'],
      ['two'],
      [],
      [],
    ])
    expect((await all(store.history(key('/a')))).map(({ time }) => time.getTime())).toEqual([
      3000, 2000, 1000,
    ])
    expect(await errorOf(fill(store.at(new Date(5000)), '/a'))).toMatchObject({ code: 'ERR_READ_ONLY' })
    for (const wrong of [1000, '2030-01-01', new Date(Number.NaN)])
      expect(() => store.at(wrong)).toThrow(/valid Date/)
  })

  it('shows no later write in a past state, within one millisecond too', async () => {
    setClock(9e11)
    const store = await opened()
    await putAll(store, '/a', 'old')
    const past = store.at(new Date(9e11))
    await putAll(store, '/a', 'new')
    expect(text(await past.get(key('/a')))).toBe('old')
  })

  it('keeps the order when the clock steps back, also over a restart', async () => {
    const path = tempFolder()
    for (const [times, values] of [
      [[9e11, 8e11], 'ab'],
      [[7e11, 9.5e11], 'cd'],
    ]) {
      setClock(times[0])
      await using store = await opened(path)
      await putAll(store, '/a', values[0])
      setClock(times[1])
      await putAll(store, '/a', values[1])
    }
    await using store = await opened(path)
    expect(await valuesIn(store.history(key('/a')))).toEqual([...'dcba'])
    expect(text(await store.at(new Date(9.1e11)).get(key('/a')))).toBe('c')
  })

  it('reads two entries for the latest of many versions, and lists none', async () => {
    const beneath = new MemoryDatastore()
    const store = await opened(beneath)
    await putAll(store, '/a', ...Array.from({ length: 2000 }, (_, n) => String(n)))
    const [gets, scans] = [vi.spyOn(beneath, '_get'), vi.spyOn(beneath, '_iterate')]
    expect(text(await store.get(key('/a')))).toBe('1999')
    expect([gets.mock.calls.length, scans.mock.calls.length]).toEqual([2, 0])
  })
})

describe('prune', () => {
  it('keeps the last versions on each branch, and tells a pruned time from one before the key', async () => {
    const store = await opened()
    await putAll(store, '/a', ...'12345')
    await putAll(store.branch('b'), '/a', '1', null, '3')
    await putAll(store, '/gone', '1', '2', null)
    const [, fourth, third, , first] = await all(store.history(key('/a')))
    expect(await store.prune({ keep: 2 })).toEqual({ removed: 5 })
    expect(await store.prune({ keep: 2 })).toEqual({ removed: 0 })
    expect(await valuesIn(store.queryHistory())).toEqual(['5', '4', null, '2'])
    expect(await valuesIn(store.branch('b').history(key('/a')))).toEqual(['3', null])

    expect(text(await store.at(fourth).get(key('/a')))).toBe('4')
    for (const read of [() => store.at(third).has(key('/a')), () => keysOf(store.at(first))])
      expect(await errorOf(read())).toMatchObject({ code: 'ERR_COMPACTED' })
    expect(await store.at({ version: first.version - 1 }).has(key('/a'))).toBe(false)
  })

  it('drops a deleted key without a trace, on that branch alone', async () => {
    const beneath = new MemoryDatastore()
    const store = await opened(beneath)
    await putAll(store.branch('b'), '/a', null, '1')
    const before = await keysOf(beneath)
    await putAll(store, '/a', '1', '2', null)
    expect(await store.prune({ dropDeleted: true })).toEqual({ removed: 3 })
    expect(await keysOf(beneath)).toEqual(before)
    for (const wrong of [{}, { keep: 0 }, { keep: 1.5 }, { dropDeleted: false }])
      expect(await errorOf(store.prune(wrong))).toMatchObject({ code: 'ERR_INVALID_PARAMETERS' })
  })

  it('gives no wrong past when it stops half way', async () => {
    const beneath = new MemoryDatastore()
    const store = await opened(beneath)
    await putAll(store, '/a', ...Array.from({ length: 700 }, (_, n) => String(n)))
    const versions = await all(store.history(key('/a')))
    const write = beneath._writeIf.bind(beneath)
    vi.spyOn(beneath, '_writeIf').mockImplementationOnce(write).mockRejectedValueOnce(systemError('EIO'))
    await errorOf(store.prune({ keep: 1 }))
    const answers = new Set()
    for (const version of versions) {
      const isRight = (value) => text(value) === text(version.value)
      answers.add(
        await store
          .at(version)
          .get(key('/a'))
          .then(isRight, ({ code }) => code),
      )
    }
    expect([...answers]).toEqual([true, 'ERR_COMPACTED'])
  })

  it('takes no latest value from under readers and writers', async () => {
    await using store = await opened(new LevelDatastore(tempFolder(), { sync: false }))
    await putAll(store, '/kept', '0')
    let isRunning = true
    const repeat = async (work) => {
      while (isRunning) await work()
    }
    const others = [
      repeat(() => store.prune({ keep: 1, dropDeleted: true })),
      repeat(() => store.get(key('/kept'))),
    ]
    try {
      for (let n = 0; n < 400; n++) {
        await Promise.all([putAll(store, '/kept', `${n}`), putAll(store, '/flickers', null, `${n}`)])
        expect(await valuesIn(store.query({}))).toEqual([`${n}`, `${n}`])
      }
    } finally {
      isRunning = false
    }
    await Promise.all(others)
  })
})

describe('opening', () => {
  it('deletes or refuses a history that is there, but only the first time', async () => {
    const path = tempFolder()
    for (const ifExists of ['refuse', 'delete']) {
      await using store = await fill(await opened(path, { ifExists }), `/${ifExists}`)
      await store.close()
      await store.open()
      expect(await valuesIn(store.queryHistory())).toEqual([`/${ifExists}`])
    }
    expect((await errorOf(opened(path, { ifExists: 'refuse' }))).message).toMatch(/it exists/)
    await using store = await opened(path)
    expect(await keysOf(store)).toEqual(['/delete'])
  })

  it('stops an earlier user of a shared store, and a write that arrives after a later one', async () => {
    const beneath = new MemoryDatastore()
    const [earlier, store] = [await opened(beneath), await opened(beneath)]
    expect((await errorOf(fill(earlier, '/a'))).message).toMatch(/opened elsewhere/)

    setClock(Date.now())
    await putAll(store, '/a', '1')
    const writeIf = beneath._writeIf.bind(beneath)
    const lost = vi.spyOn(beneath, '_writeIf').mockRejectedValueOnce(new UnknownOutcomeError('no answer'))
    await errorOf(putAll(store, '/a', '2'))
    await putAll(store, '/a', '3')
    writeIf(...lost.mock.calls[0])
    expect([text(await store.get(key('/a'))), await valuesIn(store.history(key('/a')))]).toEqual([
      '3',
      ['3', '1'],
    ])
  })

  it('finishes a delete that was cut short', async () => {
    const beneath = new MemoryDatastore()
    await (await fill(await opened(beneath), '/a')).close()
    vi.spyOn(beneath, '_write').mockRejectedValueOnce(systemError('EIO'))
    await errorOf(opened(beneath, { ifExists: 'delete' }))
    expect(await all((await opened(beneath)).queryHistory())).toEqual([])
  })

  it('leaves other data alone, and refuses a store that cannot serve', async () => {
    const other = await fill(new MemoryDatastore(), '/format', '/mine')
    expect((await errorOf(opened(other, { ifExists: 'delete' }))).message).toMatch(/not a history/)
    expect(await keysOf(other)).toEqual(['/format', '/mine'])
    expect(() => new HistoryDatastore(new FlatfsDatastore('unused'))).toThrow(
      /ordered store with atomic batches/,
    )
    expect(() => new HistoryDatastore('unused', { ifExists: 'replace' })).toThrow(/'refuse'/)
    const closed = new HistoryDatastore(new MemoryDatastore())
    for (const wrong of ['', 'a\0b', 5]) expect(() => closed.branch(wrong)).toThrow(/branch's name/)
    expect(await errorOf(fill(closed.branch('b'), '/a'))).toMatchObject({ code: 'ERR_NOT_OPEN' })
  })

  it('has each acknowledged batch, and no part of one, after a kill', async () => {
    const path = tempFolder()
    const writer = startScript(
      `import { HistoryDatastore } from '@stowage/datastore-history'
      import { Key } from '@stowage/interface-datastore'
      const store = new HistoryDatastore(process.argv[1])
      await store.open()
      for (let n = 1; ; n++) {
        const batch = store.batch()
        for (const name of 'abc') batch.put(new Key(name), Buffer.from(String(n)))
        await batch.commit()
        console.log(n)
      }`,
      path,
    )
    while ((await writer.nextLine()) !== '100');
    await writer.kill()
    await using store = await opened(path)
    const count = Number(text(await store.get(key('/a'))))
    const chain = Array.from({ length: count }, (_, n) => String(count - n))
    expect(count).toBeGreaterThanOrEqual(100)
    expect(await valuesIn(store.queryHistory())).toEqual([...chain, ...chain, ...chain])
  })
})
