import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { describe, expect, it, onTestFinished } from 'vitest'
import { describeSubtleFaults } from '../../packages/interface-datastore-tests/test/subtle-faults.js'
import { failuresOf } from '../../testing/conformance.js'
import { collected, hashesOf, pinned, pinsOf, putAll, stored, tree } from '../../testing/dags.js'
import { bytes, errorOf, key, text } from '../../testing/data.js'
import { PROJECT, tempFolder } from '../../testing/folders.js'
import { run, runScript } from '../../testing/processes.js'

// Node 20 has no node:sqlite.
const hasSqlite = process.getBuiltinModule('node:sqlite') !== undefined
const { SqliteDatastore } = hasSqlite ? await import('../sqlite/sqlite-datastore.js') : {}
const { suiteOptions } = hasSqlite ? await import('../sqlite/suite-options.js') : {}

async function opened(closable) {
  onTestFinished(() => closable.close())
  await closable.open()
  return closable
}

describe.skipIf(!hasSqlite)('the SQLite store', () => {
  it('passes the suite under node:test, with no test skipped', async () => {
    const env = { ...process.env, VITEST: '' }
    const args = ['--test', '--test-reporter=tap', join(PROJECT, 'examples/sqlite/conformance.js')]
    expect((await run(process.execPath, args, { env })).stdout).toMatch(
      /# pass \d{3}\n# fail 0\n# cancelled 0\n# skipped 0\n/,
    )
  })

  it("keeps a repo's pins through reopening, and GC goes by them", async () => {
    const [path, file] = [tempFolder(), join(tempFolder(), 'datastore.db')]
    const newRepo = () => new Repo(path, { storageBackends: { datastore: new SqliteDatastore(file) } })
    const [kept, loose] = [tree('kept'), tree('loose')]
    await newRepo().init()
    const first = await opened(newRepo())
    await pinned(first, kept)
    await putAll(first, loose.blocks)
    const pins = await pinsOf(first)
    await first.close()

    const direct = await opened(new SqliteDatastore(file))
    expect(await Array.fromAsync(direct.queryKeys({ under: key('/pins') }))).not.toEqual([])

    const repo = await opened(newRepo())
    expect(await pinsOf(repo)).toEqual(pins)
    expect(await collected(repo)).toEqual(hashesOf(loose.blocks))
    expect(await stored(repo)).toEqual(hashesOf(kept.blocks))
    await repo.pins.rm(kept.cid)
    expect(await collected(repo)).toEqual(hashesOf(kept.blocks))
  })

  it('loses no swap between processes', async () => {
    const store = await opened(new SqliteDatastore(join(tempFolder(), 'store.db')))
    await store.put(key('/count'), bytes('0'))
    const COUNT = `
      import { Key } from '@stowage/interface-datastore'
      import { SqliteDatastore } from './examples/sqlite/sqlite-datastore.js'
      const [store, key] = [new SqliteDatastore(process.argv[1]), new Key('/count')]
      await store.open()
      for (let done = 0; done < 100; ) {
        const held = await store.get(key)
        if (await store.compareAndSwap(key, held, Buffer.from(String(Number(Buffer.from(held)) + 1)))) done++
      }
      await store.close()`
    await Promise.all([1, 2, 3].map(() => runScript(COUNT, store.path)))
    expect(text(await store.get(key('/count')))).toBe('300')
  })

  it('refuses to open a file that is no database', async () => {
    const path = join(tempFolder(), 'store.db')
    writeFileSync(path, 'text '.repeat(1000))
    expect(await errorOf(new SqliteDatastore(path).open())).toMatchObject({ code: 'ERR_OPEN_FAILED' })
  })

  it('has a hook that sees a cursor which is left open', async () => {
    const { DatabaseSync } = process.getBuiltinModule('node:sqlite')
    function setup() {
      const store = suiteOptions.setup()
      const iterate = store._iterate.bind(store)
      store._iterate = (scan) => {
        const database = new DatabaseSync(store.path)
        const statement = database.prepare('SELECT key FROM entries')
        const cursor = statement.iterate()
        cursor.next()
        onTestFinished(() => {
          cursor.return()
          database.close()
        })
        return iterate(scan)
      }
      return store
    }
    expect(await failuresOf({ ...suiteOptions, setup }, { only: /frees its cursor/ })).toHaveLength(1)
  })

  describeSubtleFaults(suiteOptions)
})
