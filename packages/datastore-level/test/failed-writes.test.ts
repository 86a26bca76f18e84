import { readdirSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { byKey, byKeyDescending } from '@stowage/interface-datastore'
import { Level } from 'level'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { all, bytes, errorOf, fill, key, keysOf, systemError } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { failNextCall } from '../../../testing/seam.js'
import { LevelDatastore } from '../src/index.js'
import { numbered, opened } from './stores.js'

const failNextFlush = () => failNextCall(({ op }) => op.startsWith('flush'), systemError('EIO'))

const NO_SPACE = '000003.log: No space left on device'
const ioError = (text) => Object.assign(new Error(`IO error: ${text}`), { code: 'LEVEL_IO_ERROR' })

/** A store whose database tells what is done to it, and fails its next batch on request. */
async function rigged(options) {
  const db = await opened(new Level(tempFolder()))
  const [events, failures] = [[], []]
  const batch = db._batch.bind(db)
  db._batch = async (operations, settings) => {
    events.push(operations.map((operation) => Buffer.from(operation.key)).join())
    const failure = failures.shift()
    if (failure) throw await failure()
    await batch(operations, settings)
  }
  db.on('open', () => events.push('open'))
  const store = await opened(new LevelDatastore(db, options))
  const put = (name) => store.put(key(name), bytes(name))
  const failNext = (text, meanwhile) =>
    failures.push(async () => {
      await meanwhile?.()
      return ioError(text)
    })
  const failedPut = (text = NO_SPACE) => {
    failNext(text)
    return errorOf(put('/failed'))
  }
  return { db, store, events, put, failNext, failedPut }
}

describe('a failed write to LevelDB', () => {
  it.each([
    ['No space left on device', 'ENOSPC', 'Free some disk space'],
    ['Disk quota exceeded', 'EDQUOT', 'quota'],
    ['Permission denied', 'EACCES', 'permissions'],
    ['Too many open files', 'EMFILE', 'ulimit -n'],
    ['Input/output error', 'EIO', 'Check the disk'],
  ])('that says "%s" is caused by %s', async (text, code, advice) => {
    expect(await (await rigged()).failedPut(`000003.log: ${text}`)).toMatchObject({
      code: 'ERR_PUT_FAILED',
      message: expect.stringContaining(advice),
      cause: { code },
    })
  })

  it('holds back the writes that arrive beside it, and makes them as one batch after reopening', async () => {
    const { store, events, put, failNext } = await rigged()
    const later = []
    failNext(NO_SPACE, () => {
      later.push(put('/c'), put('/d'))
      return new Promise(setImmediate)
    })
    await Promise.all(['/a', '/b'].map(put).map(errorOf))
    await Promise.all(later)
    expect(events).toEqual(['/a,/b', 'open', '/c,/d'])
    expect(await keysOf(store)).toEqual(['/c', '/d'])
  })

  it('is made again at once if the error is one that a compaction has left', async () => {
    const { events, put, failNext } = await rigged()
    failNext('000007.ldb: No space left on device')
    await put('/a')
    expect(events).toEqual(['/a', 'open', '/a'])
  })

  it('leaves reads working while the database is reopened', async () => {
    const { db, store, put, failedPut } = await rigged()
    await put('/a')
    await failedPut()
    const reads = []
    for (const event of ['closing', 'closed', 'opening'])
      db.once(event, () => reads.push(Promise.all([store.get(key('/a')), keysOf(store)])))
    await put('/a')
    expect(await Promise.all(reads)).toEqual(Array(3).fill([bytes('/a'), ['/a']]))
  })

  it.each([
    ['ascending', byKey, numbered(2500)],
    ['descending', byKeyDescending, numbered(2500).reverse()],
  ])('lets a running %s query go on with the contents that it began with', async (_, order, keys) => {
    const { store, failedPut } = await rigged()
    await fill(store, ...keys)
    const query = store.queryKeys({ orders: [order] })
    const first = await query.next()
    await failedPut()
    await store.delete(key(keys.at(-1)))
    expect([first.value, ...(await all(query))].map(String)).toEqual(keys)
  })

  it('fails a running query whose contents are gone with the reopening, unless it has read them all', async () => {
    const { store, put, failedPut } = await rigged()
    await fill(store, ...numbered(2500))
    const [long, short] = [store.queryKeys({}), store.queryKeys({ prefix: '/1000' })]
    await Promise.all([long.next(), short.next()])
    await put('/a')
    await failedPut()
    await put('/b')
    await expect(all(long)).rejects.toMatchObject({ code: 'ERR_OPERATION_FAILED', cause: { code: 'ENOSPC' } })
    expect(await all(short)).toHaveLength(9)
  })

  it('includes a failed flush, after which sync() has the log rewritten', async () => {
    const { store, events, put } = await rigged({ sync: false })
    await put('/a')
    failNextFlush()
    await expect(store.sync()).rejects.toMatchObject({ cause: { code: 'EIO' } })
    await store.sync()
    expect(events).toContain('open')
  })

  it('includes a failed flush, which a sync() beside it or of another store does not pass over', async () => {
    const { db, store, events, put } = await rigged({ sync: false })
    const other = await opened(new LevelDatastore(db, { sync: false }))
    await put('/a')
    failNextFlush()
    const [failure, seen] = await Promise.all([errorOf(store.sync()), other.sync().then(() => [...events])])
    expect(failure.cause.code).toBe('EIO')
    expect(seen).toContain('open')
  })

  it('includes a failed flush whose writes can be saved neither from memory nor from the log', async () => {
    const { db, store, put } = await rigged({ sync: false })
    await put('/a')
    failNextFlush()
    await errorOf(store.sync())
    // A compaction that fails leaves the log, and says nothing.
    db.compactRange = async () => {}
    truncateSync(
      join(
        db.location,
        readdirSync(db.location).find((name) => name.endsWith('.log')),
      ),
      10,
    )
    for (const call of [() => store.sync(), () => store.sync(), () => put('/b'), () => store.close()])
      await expect(call()).rejects.toThrow(/writes since the last sync are lost/)
    await store.open()
    await (await fill(store, '/a')).sync()
  })

  it('stops the writes of a sublevel until its owner has reopened the parent', async () => {
    const { db, failNext } = await rigged()
    const store = await opened(new LevelDatastore(db.sublevel('part')))
    failNext(NO_SPACE)
    await expect(fill(store, '/a')).rejects.toMatchObject({ cause: { code: 'ENOSPC' } })
    await expect(fill(store, '/a')).rejects.toThrow(/reopen the parent database/)
    await store.close()
    await db.close()
    await db.open()
    await store.open()
    expect(await keysOf(await fill(store, '/a'))).toEqual(['/a'])
  })
})

it("leaves no new folder to pass for durable when its parent's flush fails", async () => {
  const parent = tempFolder()
  failNextFlush()
  await expect(new LevelDatastore(join(parent, 'a/b')).open()).rejects.toMatchObject({
    cause: { code: 'EIO' },
  })
  expect(readdirSync(parent)).toEqual([])
})

it.runIf(process.platform === 'linux').each([
  ['kill -TERM $$', 'SIGTERM'],
  ['exit 71', 'code 71'],
])('does not open when flock ends with %s', async (script, end) => {
  const programs = tempFolder()
  writeFileSync(join(programs, 'flock'), `#!/bin/sh\n${script}\n`, { mode: 0o755 })
  vi.stubEnv('PATH', programs)
  onTestFinished(() => vi.unstubAllEnvs())
  const store = new LevelDatastore(tempFolder())
  await expect(store.open()).rejects.toMatchObject({
    code: 'ERR_OPEN_FAILED',
    message: expect.stringContaining(end),
  })
  vi.unstubAllEnvs()
  await opened(store)
})
