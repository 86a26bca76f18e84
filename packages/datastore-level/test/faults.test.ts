import { it } from 'vitest'
import { describeOnSmallDisk, describeWithLimits } from '../../../testing/small-disk.js'

const STORE = `
  import { LevelDatastore } from '@stowage/datastore-level'
  import { Level } from 'level'
  const path = disk + '/db'
  const store = new LevelDatastore(path)
  const model = new Map()
  async function put(name, size = 10_000) {
    const value = random(size)
    await store.put(key(name), value)
    model.set(name, value)
  }
  async function matchesModel() {
    assert.deepEqual(await keysOf(store), [...model.keys()].sort())
    for (const [name, value] of model) assert.deepEqual(await store.get(key(name)), value)
  }
  async function survivesReopening() {
    await matchesModel()
    await store.close()
    await store.open()
    await matchesModel()
    await store.close()
  }
  /** Closing moves the log into a table, which would hide a log that cannot be read back. */
  async function survivesKill() {
    const copy = elsewhere + '/killed'
    fs.cpSync(path, copy, { recursive: true, filter: (name) => !name.endsWith('LOCK') })
    const other = new LevelDatastore(copy)
    await other.open()
    assert.deepEqual(await keysOf(other), [...model.keys()].sort())
    await other.close()
  }
  const mirrors = () => fs.readdirSync(elsewhere).filter((name) => name.startsWith('stowage-'))
  const dataFiles = () => fs.readdirSync(path).filter((name) => !name.startsWith('LOG'))
`

describeOnSmallDisk('LevelDB on a full disk', (scenario) => {
  it('fails writes, serves reads, and loses none of the writes that follow once there is room', () =>
    scenario(`${STORE}
      await store.open()
      await put('/before')
      const free = fillDisk()
      for (const _ of [1, 2, 3]) {
        await fails(put('/failed'), 'ERR_PUT_FAILED', 'ENOSPC')
        await matchesModel()
      }
      await fails(store.delete(key('/before')), 'ERR_DELETE_FAILED', 'ENOSPC')
      await fails(store.collectGarbage(), 'ERR_OPERATION_FAILED', 'ENOSPC')
      free()
      for (let n = 0; n < 10; n++) await put('/after' + n)
      assert.deepEqual(mirrors(), [])
      await survivesKill()
      await survivesReopening()`))

  it('keeps every acknowledged write of many writers while space comes and goes', () =>
    scenario(`${STORE}
      await store.open()
      let failures = 0
      for (let round = 0; round < 5; round++) {
        const free = fillDisk(round * 12_288)
        let freed = false
        await Promise.all([1, 2, 3, 4].map(async (writer) => {
          for (let n = 0; n < 8; n++) {
            await put('/' + [round, writer, n], 1500 * writer).catch((error) => {
              assert.equal(error.cause.code, 'ENOSPC')
              failures++
              if (!freed) free()
              freed = true
            })
            for (let wait = 0; wait < writer; wait++) await store.has(key('/'))
          }
        }))
      }
      assert.ok(failures >= 5 && model.size > 100)
      await survivesKill()
      await survivesReopening()`))

  it('opens for reading, privately and with both locks, and changes no file until there is room', () =>
    scenario(`${STORE}
      await store.open()
      await put('/in-a-table')
      await store.close()
      await store.open()
      await put('/in-the-log')
      let free = fillDisk()
      await store.close()
      const files = dataFiles()
      await store.open()
      await matchesModel()
      await fails(put('/failed', 1), 'ERR_PUT_FAILED', 'ENOSPC')
      assert.deepEqual(mirrors().map((name) => fs.statSync(elsewhere + '/' + name).mode & 0o777), [0o700])
      assert.throws(() => execFileSync('flock', ['-n', path + '/LOCK', 'true']), { status: 1 })
      const rival = 'new (require("level").Level)(process.argv[1]).open().catch((e) => console.log(e.cause.code))'
      assert.equal(String(execFileSync(process.execPath, ['-e', rival, path])), 'LEVEL_LOCKED\\n')
      await store.close()
      assert.deepEqual(mirrors(), [])
      assert.deepEqual(dataFiles().filter((name) => !files.includes(name)), [])

      await store.open()
      free()
      await put('/after')
      await survivesReopening()`))

  it('loses nothing and leaves nothing at whichever step of opening the space runs out', () =>
    scenario(`${STORE}
      await store.open()
      for (let room = 0; room <= 40_960; room += 4096) {
        await put('/' + room)
        let free = fillDisk()
        await store.close()
        free()
        free = fillDisk(room)
        const files = dataFiles()
        await store.open()
        if (mirrors().length > 0) assert.deepEqual(dataFiles().filter((name) => !files.includes(name)), [])
        await matchesModel()
        await put('/tried' + room, 5000).catch((error) => assert.equal(error.cause.code, 'ENOSPC'))
        await store.close()
        free()
        await store.open()
      }
      await survivesReopening()`))

  it('tells of a compaction that finds no room, and takes the next write once there is', () =>
    scenario(`${STORE}
      await store.open()
      for (let n = 0; n < 30; n++) await put('/' + n)
      await store.collectGarbage()
      const free = fillDisk(100_000)
      await fails(store.collectGarbage(), 'ERR_OPERATION_FAILED', 'ENOSPC')
      await matchesModel()
      free()
      await put('/after')
      await store.collectGarbage()
      await survivesReopening()`))

  it('can be made, as far as reading goes, and is then made by the first write with room', () =>
    scenario(`${STORE}
      const free = fillDisk()
      await store.open()
      await fails(put('/a'), 'ERR_PUT_FAILED', 'ENOSPC')
      free()
      await put('/a')
      await survivesReopening()`))

  it('is still refused when it is damaged', () =>
    scenario(`${STORE}
      await store.open()
      await put('/a')
      await store.close()
      fs.rmSync(path + '/' + dataFiles().find((name) => name.endsWith('.ldb')))
      fillDisk()
      await assert.rejects(store.open(), /is damaged/)`))

  it('fails reads, and recovers, when there is no place for a read mirror either', () =>
    scenario(`${STORE}
      execFileSync('mount', ['--bind', disk, '/dev/shm'])
      process.env.TMPDIR = disk
      await store.open()
      await put('/a')
      const free = fillDisk()
      for (const _ of [1, 2]) await fails(put('/b'), 'ERR_PUT_FAILED', 'ENOSPC')
      await fails(store.get(key('/a')), 'ERR_GET_FAILED', 'ENOSPC')
      await fails(keysOf(store), 'ERR_OPERATION_FAILED', 'ENOSPC')
      await fails(store.close().then(() => store.open()), 'ERR_OPEN_FAILED', 'ENOSPC')
      free()
      await store.open()
      await survivesReopening()`))
})

describeWithLimits('LevelDB within limits', (scenario) => {
  it('loses no later write after an append that stopped half-way', () =>
    scenario(`${STORE}
      await store.open()
      await put('/before')
      limitFileSize(15_000)
      await fails(put('/failed'), 'ERR_PUT_FAILED', 'EFBIG')
      limitFileSize('unlimited')
      for (let n = 0; n < 10; n++) await put('/after' + n)
      await survivesKill()
      await survivesReopening()`))

  it("takes a torn append for no damage when its value holds another log's records", () =>
    scenario(`${STORE}
      await store.open()
      for (let n = 0; n < 50; n++) await store.delete(key('/absent' + n))
      const log = fs.readFileSync(path + '/' + dataFiles().find((name) => name.endsWith('.log')))
      limitFileSize(log.length + 500)
      await fails(store.put(key('/backup'), log), 'ERR_PUT_FAILED', 'EFBIG')
      limitFileSize('unlimited')
      await put('/after')
      await survivesReopening()`))

  it.each(['whole', 'part'])('loses no write of a store beside the %s in which one failed', (failing) =>
    scenario(`${STORE}
      const db = new Level(path)
      const stores = { whole: new LevelDatastore(db), part: new LevelDatastore(db.sublevel('a')) }
      for (const store of Object.values(stores)) await store.open()
      const other = Object.values(stores).find((store) => store !== stores.${failing})
      limitFileSize(5000)
      await fails(stores.${failing}.put(key('/failed'), random(20_000)), 'ERR_PUT_FAILED', 'EFBIG')
      limitFileSize('unlimited')
      const acknowledged = await other.put(key('/after'), random(1000)).then(() => 1, () => 0)
      assert.equal(acknowledged, other === stores.whole ? 1 : 0)
      await db.close()
      await db.open()
      assert.equal((await db.keys().all()).length, acknowledged)`),
  )

  it('refuses to open without permission for any one file, and then opens with all of its keys', () =>
    scenario(`${STORE}
      dropRoot()
      await store.open()
      await put('/in-a-table')
      await store.close()
      const db = new Level(path, { valueEncoding: 'view' })
      model.set('/in-the-log', random(10))
      await db.put('/in-the-log', model.get('/in-the-log'))
      await db.close()
      for (const [name, mode] of [['.', 0o500], ['.', 0], ...dataFiles().map((name) => [name, 0])]) {
        const file = name === '.' ? path : path + '/' + name
        fs.chmodSync(file, mode)
        await fails(store.open(), 'ERR_OPEN_FAILED', 'EACCES').finally(() => fs.chmodSync(file, 0o700))
      }
      await store.open()
      await survivesReopening()`))

  it('works again after it has run out of descriptors', () =>
    scenario(`${STORE}
      await store.open()
      await put('/a')
      await store.close()
      await store.open()
      await put('/b')
      const free = useUpDescriptors()
      await fails(store.get(key('/a')), 'ERR_GET_FAILED', 'EMFILE')
      await fails(store.has(key('/a')), 'ERR_HAS_FAILED', 'EMFILE')
      await fails(all(store.query({ limit: 1 })), 'ERR_OPERATION_FAILED', 'EMFILE')
      // This fills the log, so that the next write needs a new one.
      await put('/large', 4_200_000)
      for (const _ of [1, 2]) await fails(put('/failed'), 'ERR_PUT_FAILED', 'EMFILE')
      free()
      await matchesModel()
      await put('/c')
      await survivesReopening()`))

  it('opens whole or not at all, however few descriptors are free', () =>
    scenario(`${STORE}
      await store.open()
      await put('/a')
      await store.close()
      const outcomes = new Set()
      for (let spare = 0; spare < 20; spare++) {
        const free = useUpDescriptors(spare)
        outcomes.add(await store.open().then(matchesModel, (error) => error.code + ' ' + error.cause.code))
        await store.close()
        free()
      }
      assert.deepEqual([...outcomes], ['ERR_OPEN_FAILED EMFILE', undefined])`))

  it('reads more tables than it may have files open', () =>
    scenario(
      `${STORE}
      const db = new Level(path, { valueEncoding: 'view' })
      for (let n = 100; n < 180; n++) {
        model.set('/' + n, random(10))
        await db.put('/' + n, model.get('/' + n))
        await db.compactRange('.', '.')
      }
      await db.close()
      assert.ok(dataFiles().length > 80)
      await store.open()
      await survivesReopening()`,
      48,
    ))
})
