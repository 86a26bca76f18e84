import { once } from 'node:events'
import { mkdtempSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { Worker } from 'node:worker_threads'
import { byKeyDescending, Key } from '@stowage/interface-datastore'
import { Level } from 'level'
import { MemoryLevel } from 'memory-level'
import { describe, expect, it, vi } from 'vitest'
import { conformanceOfVariants, IN_FULL } from '../../../testing/conformance.js'
import { all, bytes, fill, key, keysOf, systemError } from '../../../testing/data.js'
import { apparentSize, tempFolder } from '../../../testing/folders.js'
import { runScript, startScript } from '../../../testing/processes.js'
import { replaceDisk, runOnDisk } from '../../../testing/seam.js'
import { LevelDatastore } from '../src/index.js'
import { opened } from './stores.js'

const conformance = conformanceOfVariants(3)

const ORDERED = { ordered: true, atomicBatch: true }

function onDisk(name, abilities, make, hooks = {}) {
  conformance(name, {
    ...hooks,
    abilities,
    setup() {
      const folder = mkdtempSync(join(tmpdir(), 'stowage-test-'))
      return Object.assign(make(folder), { folder })
    },
    teardown: ({ folder }) => rmSync(folder, { recursive: true }),
  })
}

/** A store on a database that counts its iterators and the values that they read. */
function watched(db) {
  const seen = { db, cursors: 0, values: 0, rows: 0 }
  const iterator = db.iterator.bind(db)
  db.iterator = (options) => {
    const cursor = iterator(options)
    const [nextv, close] = [cursor.nextv.bind(cursor), cursor.close.bind(cursor)]
    seen.cursors++
    cursor.nextv = async (size) => {
      const rows = await nextv(size)
      seen.rows += rows.length
      if (options.values) seen.values += rows.length
      return rows
    }
    cursor.close = () => close().then(() => seen.cursors--)
    return cursor
  }
  return Object.assign(new LevelDatastore(db, { sync: false }), { seen })
}

onDisk(
  'LevelDB at a path',
  { ...ORDERED, diskUsage: true, collectGarbage: true, check: true, storageFolders: true },
  (folder) => new LevelDatastore(folder),
  IN_FULL,
)
onDisk(
  'a Level with text encodings, unsynced',
  { ...ORDERED, diskUsage: true },
  (folder) => watched(new Level(folder, { valueEncoding: 'json' })),
  {
    countOpenCursors: ({ seen }) => seen.cursors,
    countValueReads: ({ seen }) => seen.values,
    breakStore({ seen: { db } }) {
      for (const method of ['_get', '_getMany', '_has', '_batch', '_iterator']) {
        db[method] = () => {
          throw systemError('LEVEL_IO_ERROR')
        }
      }
    },
  },
)
conformance('a sublevel of memory-level', {
  abilities: ORDERED,
  setup() {
    const db = new MemoryLevel({ storeEncoding: 'view' })
    const another = () => new LevelDatastore(db.sublevel('part'), { sync: false })
    return Object.assign(another(), { db, another })
  },
  createSecondHandle: ({ another }) => another(),
  breakWritesTo({ db }, key) {
    const broken = Buffer.concat([Buffer.from('!part!'), key.uint8Array()])
    const refuse = (operation) => {
      if (broken.equals(operation.key)) throw systemError('LEVEL_IO_ERROR')
    }
    db.hooks.prewrite.add(refuse)
    return () => db.hooks.prewrite.delete(refuse)
  },
})

describe('LevelDatastore', () => {
  it("stores a key's bytes and the value as they are, as go-ds-leveldb does", async () => {
    const path = tempFolder()
    const store = await opened(new LevelDatastore(path))
    await store.put(new Key(Uint8Array.of(0xff, 0)), Uint8Array.of(1, 2))
    await store.close()
    const db = await opened(new Level(path, { keyEncoding: 'hex', valueEncoding: 'hex' }))
    expect(await db.iterator().all()).toEqual([['2fff00', '0102']])
  })

  it('seeks to a prefix or range, and reads no more than a limit needs', async () => {
    const store = await opened(watched(new Level(tempFolder())))
    await fill(store, ...Array.from({ length: 5000 }, (_, n) => `/${10_000 + n}`))
    expect(await keysOf(store, { prefix: '/1234' })).toHaveLength(10)
    expect(
      await keysOf(store, { range: { lt: key('/12000') }, orders: [byKeyDescending], limit: 2 }),
    ).toEqual(['/11998', '/11999'])
    expect(store.seen.rows).toBe(12)
  })

  it('writes a batch as one native, synchronous batch', async () => {
    const db = new Level(tempFolder())
    const native = vi.spyOn(db, '_batch')
    const batch = (await opened(new LevelDatastore(db))).batch()
    batch.put(key('/a'), bytes('x'))
    batch.delete(key('/b'))
    await batch.commit()
    expect(native.mock.calls).toMatchObject([[[{ type: 'put' }, { type: 'del' }], { sync: true }]])
  })

  it('with sync off, flushes its logs and folder in sync()', async () => {
    const path = tempFolder()
    const store = await fill(await opened(new LevelDatastore(path, { sync: false })), '/a')
    const flushed = []
    replaceDisk(async (calls) => {
      const outcomes = await runOnDisk(calls)
      flushed.push(...calls.filter(({ op }) => op.startsWith('flush')).map(({ path }) => basename(path)))
      return outcomes
    })
    await store.sync()
    expect(flushed).toEqual([...readdirSync(path).filter((name) => name.endsWith('.log')), basename(path)])
  })

  it('measures its folder, and shrinks it in collectGarbage', async () => {
    const path = tempFolder()
    const store = await opened(new LevelDatastore(path))
    await store.put(key('/a'), crypto.getRandomValues(new Uint8Array(60_000)))
    await store.delete(key('/a'))
    expect(await store.diskUsage()).toBe(apparentSize(path))
    expect(await store.diskUsage()).toBeGreaterThan(60_000)
    await store.collectGarbage()
    expect(await store.diskUsage()).toBeLessThan(20_000)
  })

  it('touches nothing before open, and says when another store has the folder', async () => {
    const path = tempFolder()
    const second = new LevelDatastore(path)
    await expect(all(second.query({}))).rejects.toMatchObject({ code: 'ERR_NOT_OPEN' })
    expect(readdirSync(path)).toEqual([])
    await opened(new LevelDatastore(path))
    await expect(second.open()).rejects.toThrow(/open in another store or process/)
  })

  it('keeps its lock after refusing a second store of this process, by any path', async () => {
    const [path, link] = [tempFolder(), join(tempFolder(), 'link')]
    symlinkSync(path, link)
    await opened(new LevelDatastore(path))
    for (const other of [path, link])
      await expect(new LevelDatastore(other).open()).rejects.toThrow(/open in another store/)
    const script = `import { LevelDatastore } from '@stowage/datastore-level'
      await new LevelDatastore(process.argv[1]).open()`
    await expect(runScript(script, path)).rejects.toThrow(/open in another store or process/)
  })

  it('keeps its lock after refusing a store of another thread', async () => {
    const path = tempFolder()
    await opened(new LevelDatastore(path))
    const source = `import('@stowage/datastore-level').then(({ LevelDatastore }) => new LevelDatastore(process.argv[2]).open())`
    const [refusal] = await once(new Worker(source, { eval: true, argv: [path], execArgv: [] }), 'error')
    expect(refusal.message).toMatch(/open in another store/)
    // Without a store, there is no `flock`, so only LevelDB's own lock is in the way.
    const script = "import { Level } from 'level'; await new Level(process.argv[1]).open()"
    await expect(runScript(script, path)).rejects.toThrow(/LEVEL_LOCKED/)
  })

  it('opens in a process that was started while it was open here, and has inherited its files', async () => {
    const path = tempFolder()
    const store = await opened(new LevelDatastore(path))
    const script = `import { LevelDatastore } from '@stowage/datastore-level'
      for await (const _ of process.stdin)
        console.log(await new LevelDatastore(process.argv[1]).open().then(() => 'open', (error) => error.message))`
    const child = startScript(script, path)
    await store.close()
    child.send('open')
    expect(await child.nextLine()).toBe('open')
  })

  it('refuses to be read-only, and to move into a flatfs store', async () => {
    expect(() => new LevelDatastore('x', { readOnly: true })).toThrow(/cannot be readOnly/)
    const path = tempFolder()
    writeFileSync(join(path, 'SHARDING'), '')
    await expect(new LevelDatastore(path).open()).rejects.toThrow(/is a flatfs store/)
  })

  it('leaves no iterator behind after 2,000 queries, and the process exits cleanly', async () => {
    const { stdout } = await runScript(
      `import { LevelDatastore } from '@stowage/datastore-level'
       import { Key } from '@stowage/interface-datastore'
       import { Level } from 'level'
       const db = new Level(process.argv[1])
       let open = 0
       const [attach, detach] = [db.attachResource, db.detachResource]
       db.attachResource = (resource) => (open++, attach.call(db, resource))
       db.detachResource = (resource) => (open--, detach.call(db, resource))
       const store = new LevelDatastore(db)
       await store.open()
       for (const name of 'abc') await store.put(new Key(name), new Uint8Array(1))
       let during = 0
       for (let n = 0; n < 1000; n++) for await (const _ of store.query({}));
       for (let n = 0; n < 1000; n++) for await (const _ of store.query({})) { during = open; break }
       await store.query({ filters: [() => { throw new Error() }] }).next().catch(() => {})
       console.log(during, open)
       await store.close()`,
      tempFolder(),
    )
    expect(stdout).toBe('1 0\n')
  })
})
