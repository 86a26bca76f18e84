import { readdirSync, utimesSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import { Worker } from 'node:worker_threads'
import { NamespaceDatastore } from '@stowage/datastore-core'
import { describe, expect, it } from 'vitest'
import { all, bytes, fill, key, keysOf, text } from '../../../testing/data.js'
import { filesIn, flatfsSize, pathsIn, tempFolder } from '../../../testing/folders.js'
import { run, runScript } from '../../../testing/processes.js'
import { FsDatastore } from '../src/index.js'
import { opened, paths, SpyDisk } from './spy-disk.js'

/** The calls that change or flush something, as text. */
function changes(disk, root) {
  const show = (path) => relative(root, path).replace(/^\.(stowage-)?temp.*/, 'temp') || '.'
  return disk.calls
    .filter(({ op }) => !['stat', 'read', 'list'].includes(op))
    .map(({ op, path, to, flush }) =>
      [op, show(path), to && show(to), flush && 'flushed'].filter(Boolean).join(' '),
    )
}

describe('durability', () => {
  it('drops the cache, flushes the file, renames it, and flushes each changed folder, in that order', async () => {
    const { store, disk, path } = await opened()
    disk.trips = []
    await store.put(key('/ABCDE'), bytes('x'))
    expect(changes(disk, path)).toEqual([
      'unlink diskUsage.cache',
      'flushFolder .',
      'mkdir CD',
      'write temp CD/ABCDE.data flushed',
      'flushFolder CD',
      'flushFolder .',
    ])
    disk.trips = []
    await store.delete(key('/ABCDE'))
    expect(changes(disk, path)).toEqual(['unlink CD/ABCDE.data', 'flushFolder CD'])
  })

  it('flushes the parent of every folder that it makes', async () => {
    const parent = tempFolder()
    const { store, disk } = await opened({}, join(parent, 'new/store'), FsDatastore)
    await fill(store, '/a/b/c')
    const flushed = changes(disk, parent).filter((call) => call.startsWith('flushFolder'))
    expect(flushed.sort()).toEqual(
      ['.', 'new', 'new/store', 'new/store/a', 'new/store/a/b'].map((path) => `flushFolder ${path}`),
    )
  })

  it('with sync off flushes nothing until sync(), and then each file before its folder', async () => {
    const { store, disk, path } = await opened({ sync: false })
    await fill(store, '/GONE')
    await store.sync()
    disk.trips = []
    await fill(store, '/ABCDE')
    await store.delete(key('/GONE'))
    expect(changes(disk, path).filter((call) => /flush/.test(call))).toEqual([])

    disk.trips = []
    await store.sync()
    await store.sync()
    expect(changes(disk, path)).toEqual([
      'flushFile CD/ABCDE.data',
      'flushFolder CD',
      'flushFolder .',
      'flushFolder ON',
    ])
  })

  it('flushes in sync() what an earlier opening left unflushed, and no older file', async () => {
    const { store: first, path } = await opened({ sync: false })
    await fill(first, '/OLDCDX', '/NEWCDX')
    await first.close()
    utimesSync(join(path, 'CD/OLDCDX.data'), 1000, 1000)
    const { store, disk } = await opened({}, path)
    disk.trips = []
    await store.sync()
    await store.sync()
    expect(changes(disk, path)).toEqual(['flushFile CD/NEWCDX.data', 'flushFolder .', 'flushFolder CD'])
  })

  it('flushes in sync() what an earlier opening left, even if that one lost count', async () => {
    const { store, disk, path } = await opened({ sync: false })
    await fill(store, '/ABCDE')
    disk.fail('EIO', (call) => call.op === 'list' && call.path.endsWith('/CD'), 1)
    await expect(store.scrub()).rejects.toMatchObject({ cause: { code: 'EIO' } })
    await store.close()
    await store.open()
    disk.trips = []
    await store.sync()
    expect(changes(disk, path)).toContain('flushFile CD/ABCDE.data')
  })

  it('flushes every file in sync() even when there were too many to remember', async () => {
    const { store, disk } = await opened({ sync: false, syncfs: false })
    await fill(store, '/ABCDE', '/ABCDF')
    store.unflushed.add(
      Array.from({ length: 50_000 }, (_, n) => `CD/${n}.data`),
      [],
    )
    disk.trips = []
    await store.sync()
    const flushed = disk.calls.filter(({ op, path }) => op === 'flushFile' && path.endsWith('.data'))
    expect(flushed.map(({ path }) => path.slice(-13)).sort()).toEqual(['CD/ABCDE.data', 'CD/ABCDF.data'])
  })
})

describe('batching', () => {
  it('shares trips and flushes among 64 separate calls', async () => {
    const { store, disk } = await opened({ syncfs: false })
    const keys = Array.from({ length: 64 }, (_, n) => key(`/${n}ABC`))
    await fill(store, '/ABC')
    disk.trips = []
    await Promise.all(keys.map((k) => store.put(k, bytes('x'))))
    expect(disk.trips.map((calls) => calls[0].op)).toEqual(['write', 'flushFile', 'rename', 'flushFolder'])
    expect(disk.trips.map((calls) => calls.length)).toEqual([64, 64, 64, 1])
    disk.trips = []
    await Promise.all(keys.map((k) => store.has(k)))
    // Each trip also looks at the store's folder.
    expect(disk.trips.map((calls) => calls.length - 1)).toEqual([22, 22, 20])
  })

  it('flushes 64 separate calls in 64 shards with two flushes of the file system', async () => {
    const spy = new SpyDisk()
    const offers = []
    const disk = {
      run: async (calls) => (calls[0].op === 'flushAll' ? [offers.push(calls) > 0] : spy.run(calls)),
    }
    const { store } = await opened({ disk })
    await fill(store, '/A')
    spy.trips = []
    await Promise.all(Array.from({ length: 64 }, (_, n) => store.put(key(`/${n + 10}X`), bytes('x'))))
    expect([offers.length, spy.calls.filter(({ op, flush }) => flush || op.startsWith('flush'))]).toEqual([
      2,
      [],
    ])
  })

  it('keeps large values apart when their source refills one buffer, through a wrapper too', async () => {
    const { store } = await opened({ sync: false })
    const sizeOf = (n) => (n === 150 ? 9_000_000 : 262_144)
    const buffer = new Uint8Array(sizeOf(150))
    function* pairs() {
      for (let n = 0; n < 200; n++) yield { key: key(`/${n}`), value: buffer.subarray(0, sizeOf(n)).fill(n) }
    }
    const wrapper = new NamespaceDatastore(store, key('/in'))
    await all(wrapper.putMany(pairs()))
    for (let n = 0; n < 200; n++)
      expect(Buffer.alloc(sizeOf(n), n).equals(await wrapper.get(key(`/${n}`)))).toBe(true)
  })

  const THOUSANDS = `
    import { FlatfsDatastore } from '@stowage/datastore-flatfs'
    import { Key } from '@stowage/interface-datastore'
    const store = new FlatfsDatastore(process.argv[1])
    await store.open()
    const keys = Array.from({ length: 2000 }, () => Key.random())
    await Promise.all(keys.map((key) => store.put(key, new Uint8Array(10))))
    const values = await Promise.all(keys.map((key) => store.get(key)))
    console.log(values.filter((value) => value.length === 10).length)`

  it('serves 2,000 calls in flight under a limit of 64 open files, and lets the process end unclosed', async () => {
    const command = 'ulimit -n 64 && exec "$0" --input-type=module --eval "$1" "$2"'
    const { stdout } = await run('sh', ['-c', command, process.execPath, THOUSANDS, tempFolder()], {
      cwd: import.meta.dirname,
    })
    expect(stdout).toBe('2000\n')
  })

  it('works where no thread can start', async () => {
    const noThreads = `
      import threads from 'node:worker_threads'
      import { syncBuiltinESMExports } from 'node:module'
      const { Worker } = threads
      threads.Worker = class extends Worker { constructor() { super('throw new Error("no")', { eval: true }) } }
      syncBuiltinESMExports()`
    expect((await runScript(noThreads + THOUSANDS, tempFolder())).stdout).toBe('2000\n')
  })
})

describe('faults', () => {
  const isRename = ({ op }) => op === 'rename'

  it('settles 100 puts of one key through a passing EPERM, and counts it once', async () => {
    const { store, disk, path } = await opened()
    disk.fail('EPERM', isRename, 1)
    await Promise.all(Array.from({ length: 100 }, (_, n) => store.put(key('/A'), bytes(`value ${n}`))))
    expect(text(await store.get(key('/A')))).toBe('value 99')
    expect(await store.usage()).toMatchObject({ objects: 1, bytes: flatfsSize(path) })
  })

  it('settles puts of one key from several threads, and counts it once', async () => {
    const path = tempFolder()
    const source = `
      const { workerData: { path, id } } = require('node:worker_threads')
      Promise.all([import('@stowage/datastore-flatfs'), import('@stowage/interface-datastore')]).then(async ([{ FlatfsDatastore }, { Key }]) => {
        const store = new FlatfsDatastore(path)
        await store.open()
        await Promise.all(Array.from({ length: 25 }, () => store.put(new Key('/A'), new Uint8Array(1000 * id).fill(id))))
        await store.close()
      })`
    const finish = (id) =>
      new Promise((resolve, reject) =>
        new Worker(source, { eval: true, workerData: { path, id } }).on('exit', resolve).on('error', reject),
      )
    expect(await Promise.all([1, 2, 3, 4].map(finish))).toEqual([0, 0, 0, 0])
    const { store } = await opened({}, path)
    const value = await store.get(key('/A'))
    expect(value).toEqual(new Uint8Array(1000 * value[0]).fill(value[0]))
    expect(await store.usage()).toMatchObject({ objects: 1, bytes: flatfsSize(path) })
  })

  it.each([
    ['EPERM', 'rename'],
    ['ENOSPC', 'write'],
  ])('reports a lasting %s in %s, keeps the old value, and works once it is lifted', async (code, op) => {
    const { store, disk, path } = await opened()
    await fill(store, '/A')
    const lift = disk.fail(code, (call) => call.op === op)
    await expect(store.put(key('/A'), bytes('a new value'))).rejects.toMatchObject({
      code: 'ERR_PUT_FAILED',
      cause: { code },
    })
    expect(text(await store.get(key('/A')))).toBe('/A')
    expect(filesIn(join(path, '.temp'))).toEqual([])
    lift()
    await store.put(key('/A'), bytes('a new value'))
    expect(await store.usage()).toMatchObject({ objects: 1, bytes: flatfsSize(path) })
  })

  it('fails only the put whose file failed, in a shared group', async () => {
    const { store, disk } = await opened()
    disk.fail('EIO', ({ to }) => to?.endsWith('/BAD.data'))
    const results = await Promise.allSettled(
      ['/GOOD', '/BAD'].map((path) => store.put(key(path), bytes('x'))),
    )
    expect(results.map(({ status }) => status)).toEqual(['fulfilled', 'rejected'])
  })

  it('never renames a file of a group that could not be flushed', async () => {
    const { store, disk } = await opened()
    disk.fail('EIO', ({ op }) => op === 'flushFile', 1)
    await expect(fill(store, '/BAD', '/GOOD')).rejects.toMatchObject({ cause: { code: 'EIO' } })
    expect(await keysOf(store)).toEqual(['/GOOD'])
  })

  it('flushes each file when flushing the file system fails, and so finds the one that is bad', async () => {
    const { store, disk } = await opened()
    disk.fail('EIO', ({ op }) => op === 'flushAll')
    disk.fail('EIO', ({ op }) => op === 'flushFile', 1)
    const [bad, ...good] = paths(40)
    await expect(fill(store, bad, ...good)).rejects.toMatchObject({ cause: { code: 'EIO' } })
    expect(await keysOf(store)).toEqual(good.sort())
  })

  it('keeps its figures right when the disk fills in the middle of overlapping groups', async () => {
    const { store, disk, path } = await opened()
    let room = 600
    const lift = disk.fail('ENOSPC', ({ op }) => op === 'write' && room-- <= 0)
    const pairs = paths(1500).map((name) => ({ key: key(name), value: bytes(name) }))
    await expect(all(store.putMany(pairs))).rejects.toMatchObject({ cause: { code: 'ENOSPC' } })
    expect(filesIn(join(path, '.temp'))).toEqual([])
    expect(await store.usage()).toMatchObject({ objects: 600, bytes: flatfsSize(path) })
    lift()
    await all(store.putMany(pairs))
    expect(await store.usage()).toMatchObject({ objects: 1500, bytes: flatfsSize(path) })
  })

  it('tolerates EINVAL from flushing a folder, but not EIO, and flushes it again next time', async () => {
    const { store, disk, path } = await opened()
    const lift = disk.fail('EINVAL', ({ op }) => op === 'flushFolder')
    await fill(store, '/A')
    lift()
    disk.fail('EIO', (call) => call.op === 'flushFolder' && call.path === path, 1)
    await expect(fill(store, '/ABCDE')).rejects.toMatchObject({ cause: { code: 'EIO' } })
    disk.trips = []
    await fill(store, '/ABCDF')
    expect(changes(disk, path)).toContain('flushFolder .')
  })

  it('waits out a shortage of file descriptors', async () => {
    const { store, disk } = await opened()
    await fill(store, '/A')
    disk.fail('EMFILE', ({ op }) => op === 'read', 2)
    expect(text(await store.get(key('/A')))).toBe('/A')
  })

  it('opens, reads and deletes on a full disk', async () => {
    const { store: first, path } = await opened()
    await fill(first, ...paths(3))
    await first.close()
    const disk = new SpyDisk()
    disk.fail(
      'ENOSPC',
      (call) => call.op === 'write' || (call.op === 'mkdir' && dirname(call.path).startsWith(path)),
    )
    const { store } = await opened({ disk }, path)
    await all(store.deleteMany(store.queryKeys({ limit: 2 })))
    expect([(await keysOf(store)).length, (await store.usage()).objects]).toEqual([1, 1])
    await store.close()
    expect(readdirSync(path)).not.toContain('diskUsage.cache')
    expect(pathsIn(path).filter((name) => name.startsWith('.temp/'))).toEqual([])
  })
})
