import { existsSync, readdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it } from 'vitest'
import { all, fill, key, keysOf, systemError } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { FlatfsDatastore, FsDatastore } from '../src/index.js'
import { opened, paths, SpyDisk } from './spy-disk.js'

const LOST = {
  code: 'ERR_OPERATION_FAILED',
  message: expect.stringContaining('until each is written again or deleted'),
  cause: { code: 'EIO' },
}
const ofBad = ({ op, path }) => op === 'flushFile' && path.endsWith('BAD.data')

describe.each([FlatfsDatastore, FsDatastore])('after a failed flush in $name', (Store) => {
  const open = (options, path = tempFolder()) => opened({ sync: false, ...options }, path, Store)

  async function withLostFile() {
    const { store, disk, path } = await open()
    await fill(store, '/BAD', '/GOOD')
    disk.fail('EIO', ofBad, 1)
    await expect(store.sync()).rejects.toMatchObject(LOST)
    return { store, disk, path }
  }

  it.each([
    ['written again', (store) => fill(store, '/BAD')],
    ['deleted', (store) => store.delete(key('/BAD'))],
    [
      'removed by another program',
      ({ path }) => rmSync(join(path, Store === FsDatastore ? 'BAD.data' : 'BA/BAD.data')),
    ],
  ])('sync() fails, and names the file, until that is %s', async (_, mend) => {
    const { store, path } = await withLostFile()
    await fill(store, '/GOOD', '/OTHER')
    await expect(store.sync()).rejects.toThrow(/1 of its files .*BAD\.data/)
    expect(await keysOf(store)).toEqual(['/BAD', '/GOOD', '/OTHER'])
    await mend(store)
    await store.sync()
    expect(readdirSync(path)).not.toContain('.stowage-lost')
  })

  it('every one of several sync() calls at once fails', async () => {
    const { store, disk } = await open()
    await fill(store, '/BAD')
    disk.fail('EIO', ofBad, 1)
    await Promise.all([1, 2, 3].map(() => expect(store.sync()).rejects.toMatchObject(LOST)))
  })

  it.each([true, false])('a later opening with sync %s knows of it', async (sync) => {
    const { store: first, path } = await withLostFile()
    await first.close()
    const { store } = await open({ sync }, path)
    await expect(store.sync()).rejects.toMatchObject(LOST)
    await (await fill(store, '/BAD')).sync()
  })

  it('the same object knows of it after reopening, though the disk takes no mark, and can free that disk', async () => {
    const { store, disk } = await open()
    await fill(store, '/BAD', '/GOOD')
    disk.fail('EIO', ofBad, 1)
    disk.fail('ENOSPC', ({ op, path }) => op === 'write' || (op === 'mkdir' && path.includes('lost')))
    await expect(store.sync()).rejects.toMatchObject(LOST)
    await store.close()
    await store.open()
    await expect(store.sync()).rejects.toMatchObject(LOST)
    await all(store.deleteMany(store.queryKeys({})))
    await store.sync()
  })

  it.each([true, false])('a file whose folder failed is lost, with sync %s', async (sync) => {
    const { store, disk } = await open({ sync })
    await (await fill(store, '/FIRST')).sync()
    disk.fail('EIO', ({ op }) => op === 'flushFolder', 1)
    await expect(fill(store, '/BAD').then(() => store.sync())).rejects.toMatchObject({
      cause: { code: 'EIO' },
    })
    expect(await store.has(key('/BAD'))).toBe(true)
    await expect(store.sync()).rejects.toMatchObject(LOST)
    await (await fill(store, '/BAD')).sync()
  })

  it('a file that could not be opened for it is only still due', async () => {
    const spy = new SpyDisk()
    let denied = true
    const denial = Object.assign(systemError('EACCES'), { syscall: 'open' })
    const run = async (calls) => (denied && calls.some(ofBad) ? [denial] : spy.run(calls))
    const { store } = await open({ disk: { run } })
    await fill(store, '/BAD')
    await expect(store.sync()).rejects.toMatchObject({ cause: { code: 'EACCES' } })
    denied = false
    await store.sync()
    expect(spy.calls.filter(ofBad)).toHaveLength(1)
  })

  it('of the file system, all unflushed files are lost, though their own flushes succeed', async () => {
    const spy = new SpyDisk()
    let failures = 1
    async function run(calls) {
      const [{ op, syncfs }] = calls
      if (op !== 'flushAll' || failures-- <= 0) return spy.run(calls)
      Object.assign(syncfs, { failure: systemError('EIO') }).end()
      return [false]
    }
    const { store } = await open({ disk: { run } })
    await (await fill(store, '/EARLIER')).sync()
    await fill(store, ...paths(10))
    for (const _ of [1, 2]) await expect(store.sync()).rejects.toThrow(/10 of its files/)
    await (await fill(store, ...paths(10))).sync()
  })

  it("of a new folder's parent, the folder is not left to pass for durable", async () => {
    const [disk, path] = [new SpyDisk(), join(tempFolder(), 'new')]
    disk.fail('EIO', ({ op }) => op === 'flushFolder', 1)
    await expect(open({ disk }, path)).rejects.toMatchObject({ cause: { code: 'EIO' } })
    expect(existsSync(path)).toBe(false)
  })
})
