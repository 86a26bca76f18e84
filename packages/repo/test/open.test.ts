import { existsSync, mkdirSync, readdirSync, renameSync, rmSync, statSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { MemoryDatastore, NamespaceDatastore } from '@stowage/datastore-core'
import { LevelDatastore } from '@stowage/datastore-level'
import { describe, expect, it, vi } from 'vitest'
import { all, block, bytes, errorOf, fill, key, keysOf, text } from '../../../testing/data.js'
import { filesIn, snapshot, tempFolder } from '../../../testing/folders.js'
import { Repo } from '../src/index.js'
import { flatfs, initialised, inMemory, LEVELDS, mountSpec, opened, read, repoAt, write } from './repos.js'

const hello = block('hello')

/** The error of an open that has to fail, free the lock and change nothing. */
async function refusal(repo) {
  const before = snapshot(repo.path)
  const error = await errorOf(repo.open())
  expect([snapshot(repo.path), await repo.locked()]).toEqual([before, false])
  return error
}

describe('a refused open', () => {
  it('says that there is no repo, and makes no folder', async () => {
    const parent = tempFolder()
    for (const repo of [
      repoAt(parent),
      repoAt(join(parent, 'absent')),
      repoAt(join(parent, 'absent'), { readOnly: true }),
    ]) {
      await expect(repo.open()).rejects.toMatchObject({ code: 'ERR_REPO_NOT_INITIALIZED' })
      await expect(repo.config.getAll()).rejects.toMatchObject({ code: 'ERR_REPO_NOT_INITIALIZED' })
      expect(await repo.exists()).toBe(false)
    }
    await expect(repoAt(parent).version.set(18)).rejects.toMatchObject({ code: 'ERR_REPO_NOT_INITIALIZED' })
    expect(readdirSync(parent)).toEqual([])
  })

  it.each([
    ['11\n', /version 11, but Stowage opens versions 12 to 18.*ipfs repo migrate/],
    ['19', /version 19, but Stowage opens versions 12 to 18.*newer Stowage/],
    ['', /version is empty.*12 to 18/],
    ['eighteen\x1b', /holds "eighteen\\u001b", not a number/],
    [undefined, /version is missing/],
  ])('explains the version %j', async (version, message) => {
    const repo = await initialised()
    if (version === undefined) rmSync(join(repo.path, 'version'))
    else write(repo, 'version', version)
    expect(await refusal(repo)).toMatchObject({
      code: 'ERR_INVALID_REPO_VERSION',
      message: expect.stringMatching(message),
    })
  })

  it('labels the configured and the recorded spec, and can be mended through config', async () => {
    const repo = await initialised()
    const path = 'Datastore.Spec.mounts.0.shardFunc'
    const original = await repo.config.get(path)
    await repo.config.set(path, '/repo/flatfs/shard/v1/prefix/3')
    const { code, message } = await refusal(repo)
    expect(code).toBe('ERR_SPEC_MISMATCH')
    expect(message).toMatch(
      /configured \(Datastore.Spec in config\): .*prefix\/3.*\n.*on disk \(datastore_spec\): .*next-to-last\/2/,
    )
    await repo.config.set(path, original)
    await repo.open()
  })

  it('explains a missing datastore_spec, and a config without a spec', async () => {
    const repo = await initialised()
    rmSync(join(repo.path, 'datastore_spec'))
    expect((await refusal(repo)).message).toMatch(/on disk \(datastore_spec\): missing/)
    await repo.config.delete('Datastore.Spec')
    expect(await refusal(repo)).toMatchObject({
      code: 'ERR_INVALID_CONFIG',
      message: expect.stringMatching(/Datastore.Spec in .* is missing/),
    })
  })

  it.each([
    ['pebbleds', 'convert'],
    ['badgerds', 'convert'],
    ['s3ds', 'ipfs dag export'],
  ])('names a store of type %s', async (type, advice) => {
    const repo = await initialised()
    await repo.config.set('Datastore.Spec', { type: 'measure', prefix: 'x', child: { type, path: type } })
    await repo.spec.set({ type, path: type })
    expect(await refusal(repo)).toMatchObject({
      code: 'ERR_UNSUPPORTED_DATASTORE',
      message: expect.stringMatching(`"${type}".*${advice}`),
    })
  })

  it('finds a wrong SHARDING file before any store has changed anything', async () => {
    const repo = await initialised()
    write(repo, 'blocks/SHARDING', '/repo/flatfs/shard/v1/prefix/2\n')
    expect((await refusal(repo)).message).toMatch(/prefix\/2 on disk/)
  })

  it('finds a lost SHARDING file just as early', async () => {
    const repo = await initialised()
    rmSync(join(repo.path, 'blocks/SHARDING'))
    expect((await refusal(repo)).message).toMatch(/no SHARDING file/)
  })

  it('says when the path is a file', async () => {
    const repo = repoAt(join((await initialised()).path, 'config'))
    for (const method of ['open', 'init', 'exists', 'locked'])
      await expect(repo[method]()).rejects.toThrow(/is a file .* not a folder/)
  })

  it('tells a js-ipfs repo by its layout', async () => {
    const repo = await initialised()
    await repo.version.set(12)
    renameSync(join(repo.path, 'blocks/SHARDING'), join(repo.path, 'blocks/SHARDING.data'))
    expect((await refusal(repo)).message).toMatch(/is a js-ipfs repo/)
  })

  it('explains a damaged LevelDB', async () => {
    const repo = await initialised()
    const folder = join(repo.path, 'datastore')
    truncateSync(
      join(
        folder,
        readdirSync(folder).find((name) => name.startsWith('MANIFEST')),
      ),
      10,
    )
    expect((await refusal(repo)).message).toMatch(/LevelDB at .* is damaged/)
  })
})

describe('open', () => {
  it.each([12, 15, 17, 18])('takes version %i as it is', async (version) => {
    const repo = await initialised()
    write(repo, 'version', `\ufeff${version}\r\n`)
    await repo.open()
    await repo.close()
    expect([await repo.version.get(), read(repo, 'version')]).toEqual([version, `\ufeff${version}\r\n`])
  })

  it('keeps files that it does not know', async () => {
    const repo = await initialised()
    mkdirSync(join(repo.path, 'plugins'))
    for (const name of ['swarm.key', 'plugins/x.so', 'config.16-to-17.bak', 'README']) write(repo, name, name)
    const state = () => snapshot(repo.path).filter(([path]) => !/^(blocks|datastore)\//.test(path))
    const before = state()
    await repo.open()
    await repo.close()
    expect(state()).toEqual(before)
  })

  it('can be repeated, and close waits for work in flight', async () => {
    const repo = await initialised()
    await Promise.all([repo.open(), repo.open()])
    const work = [
      repo.blocks.put(hello.cid, hello.bytes),
      repo.datastore.put(key('/a'), bytes('x')),
      repo.config.set('A', 1),
      repo.stat(),
    ]
    await Promise.all([repo.close(), repo[Symbol.asyncDispose]()])
    const again = repoAt(repo.path)
    await again.open()
    expect([
      await again.blocks.has(hello.cid),
      await again.datastore.has(key('/a')),
      await again.config.get('A'),
    ]).toEqual([true, true, 1])
    await Promise.all(work)
  })

  it('stays whole when a wrapper over one of its stores is closed', async () => {
    const repo = await opened()
    await (await fill(new NamespaceDatastore(repo.datastore, key('/app')), '/a')).close()
    expect(await keysOf(repo.datastore)).toEqual(['/app/a'])
  })

  it('keeps its stores shut while closed, also through kept references', async () => {
    const repo = await opened()
    const { datastore, blocks } = repo
    await repo.close()
    const calls = [
      datastore.open(),
      datastore.has(key('/a')),
      blocks.has(hello.cid),
      all(blocks.list()),
      repo.stat(),
      repo.keystore.has('a'),
    ]
    for (const error of calls.map(errorOf)) expect((await error).code).toBe('ERR_NOT_OPEN')
    await repo.open()
    expect(await datastore.has(key('/a'))).toBe(false)
  })

  it.each([
    [
      'measured mounts',
      mountSpec(
        { type: 'measure', prefix: 'f', child: flatfs() },
        { type: 'log', name: 'l', child: LEVELDS },
      ),
      'blocks/',
    ],
    [
      'another path and shard',
      mountSpec(flatfs({ path: 'a/b', shardFunc: '/repo/flatfs/shard/v1/prefix/5' })),
      'a/b/CIQCZ/',
    ],
    ['blocks in a LevelDB of their own', mountSpec({ type: 'levelds', path: 'leveled' }), 'leveled/'],
    ['one LevelDB', LEVELDS, 'datastore/'],
  ])('builds its stores from a spec with %s', async (_, Spec, where) => {
    const repo = await opened({ Datastore: { Spec } })
    await repo.blocks.put(hello.cid, hello.bytes)
    await fill(repo.datastore, '/a')
    await repo.close()
    await repo.open()
    expect([await all(repo.blocks.list()), await repo.datastore.has(key('/a'))]).toEqual([[hello.cid], true])
    expect((await repo.stat()).numObjects).toBe(1)
    await repo.close()
    expect(filesIn(repo.path).filter((file) => read(repo, file).includes('hello'))).toEqual([
      expect.stringMatching(`^${where}`),
    ])
  })

  it.each([
    [[''], /path of its folder/],
    [['x', { readonly: true }], /no option "readonly"/],
    [['x', { lock: 'flock' }], /'fs', 'memory' or/],
    [['x', { storageBackends: { pins: new MemoryDatastore() } }], /has no "pins"/],
    [['x', { storageBackends: { blocks: {} } }], /takes a Datastore/],
    [['x', { storageBackends: { blocks: MemoryDatastore } }], /takes a Datastore/],
    [[new URL('file:///x')], /not a URL/],
  ])('refuses the arguments %j', (args, message) => {
    expect(() => new Repo(...args)).toThrow(message)
  })
})

describe('storageBackends', () => {
  it('calls a factory once, with the path and settings, and leaves the other stores on disk', async () => {
    const store = new MemoryDatastore()
    const blocks = vi.fn(async () => store)
    const repo = await opened({}, { sync: false, storageBackends: { blocks } })
    await repo.blocks.put(hello.cid, hello.bytes)
    expect(blocks.mock.calls).toEqual([[join(repo.path, 'blocks'), { readOnly: false, sync: false }]])
    expect(await keysOf(store)).toEqual(['/CIQCZ4SNXJP3BIYOE3UDWKWFXHRJ4GYWDZOB7J2CLZZQIM3CSOFZQJA'])
    expect(['blocks', 'datastore'].map((name) => existsSync(join(repo.path, name)))).toEqual([false, true])
  })

  it('runs a whole repo in namespaces of one LevelDB', async () => {
    const level = new LevelDatastore(tempFolder())
    const roles = ['root', 'blocks', 'keys', 'datastore']
    const storageBackends = Object.fromEntries(
      roles.map((role) => [role, new NamespaceDatastore(level, key(role))]),
    )
    const repo = await opened({ A: 1 }, { storageBackends })
    await repo.blocks.put(hello.cid, hello.bytes)
    await repo.apiAddr.set('/ip4/127.0.0.1/tcp/1')
    const queued = ['1', '2', '3'].map((value) => repo.datastore.put(key('/a'), bytes(value)))
    await Promise.all([repo.close(), ...queued])
    await repo.open()
    expect(text(await repo.datastore.get(key('/a')))).toBe('3')
    expect([await repo.config.get('A'), await repo.blocks.get(hello.cid)]).toEqual([1, hello.bytes])
    expect(await keysOf(repo.root)).toEqual(['/config', '/datastore_spec', '/version'])
    await expect(repoAt(repo.path, { storageBackends }).open()).rejects.toMatchObject({
      code: 'ERR_LOCK_EXISTS',
    })
  })

  it('refuses one store in two roles', () => {
    const store = new MemoryDatastore()
    expect(() => new Repo('x', { storageBackends: { root: store, blocks: store } })).toThrow(
      /already has another role/,
    )
  })
})

describe('readOnly', () => {
  const writesOf = (repo) => [
    repo.blocks.put(hello.cid, hello.bytes),
    repo.blocks.delete(hello.cid),
    all(repo.blocks.deleteMany([hello.cid])),
    repo.config.set('A', 2),
    repo.version.set(17),
    repo.apiAddr.delete(),
    repo.put(key('/a'), bytes('x')),
    fill(repo.keys, '/a'),
    fill(repo.datastore, '/a'),
    repo.keystore.delete('a'),
    repo.init(),
  ]

  it("follows the holder's blocks and config, and writes nothing", async () => {
    const holder = await opened({}, { sync: false })
    const reader = repoAt(holder.path, { readOnly: true })
    await reader.open()
    await holder.blocks.put(hello.cid, hello.bytes)
    await holder.config.set('A', 1)
    expect([await reader.blocks.get(hello.cid), await reader.config.get('A')]).toEqual([hello.bytes, 1])
    expect(await reader.stat()).toEqual(await holder.stat())

    await holder.close()
    write(holder, 'api', '/ip4/127.0.0.1/tcp/1')
    const before = snapshot(holder.path)
    for (const error of writesOf(reader).map(errorOf)) expect((await error).code).toBe('ERR_READ_ONLY')
    await reader.close()
    await reader.open()
    await reader.stat()
    await reader.close()
    expect(snapshot(holder.path)).toEqual(before)
  })

  it('sees keys whose folder the holder makes later', async () => {
    const holder = await initialised()
    rmSync(join(holder.path, 'keys'), { recursive: true })
    const reader = repoAt(holder.path, { readOnly: true })
    await reader.open()
    expect([await reader.keys.has(key('/a')), await keysOf(reader.keys)]).toEqual([false, []])
    await holder.open()
    await fill(holder.keys, '/a')
    expect([await reader.keys.has(key('/a')), await keysOf(reader.keys)]).toEqual([true, ['/a']])
  })

  it("follows the holder's LevelDB", async () => {
    const holder = await opened()
    const reader = repoAt(holder.path, { readOnly: true })
    await reader.open()
    expect(await reader.datastore.has(key('/a'))).toBe(false)
    await fill(holder.datastore, '/a')
    expect([await reader.datastore.has(key('/a')), await keysOf(reader.datastore)]).toEqual([true, ['/a']])
  })

  it('reads blocks when the datastore is missing, and never calls its keys absent', async () => {
    const { path } = await initialised()
    rmSync(join(path, 'datastore'), { recursive: true })
    const reader = repoAt(path, { readOnly: true })
    await reader.open()
    expect([(await reader.stat()).numObjects, await reader.pins.doubt()]).toEqual([0, 'missing'])
    for (const error of [reader.datastore.has(key('/a')), keysOf(reader.datastore)].map(errorOf))
      expect(await error).toMatchObject({ code: 'ERR_UNKNOWN_ROOTS', reason: 'missing' })
  })

  it("guards the caller's stores too", async () => {
    const options = inMemory()
    const holder = await opened({}, options)
    await fill(holder.datastore, '/kept')
    const reader = repoAt(holder.path, { ...options, readOnly: true })
    await reader.open()
    for (const error of writesOf(reader).map(errorOf)) expect((await error).code).toBe('ERR_READ_ONLY')
    expect(await keysOf(reader.datastore)).toEqual(['/kept'])
  })
})

describe('root, keys and apiAddr', () => {
  it("shows the repo's own files, and cannot reach its lock or its stores", async () => {
    const repo = await opened()
    await repo.put(key('/swarm.key'), bytes('secret'))
    expect([read(repo, 'swarm.key'), statSync(join(repo.path, 'swarm.key')).mode & 0o777]).toEqual([
      'secret',
      0o600,
    ])
    expect(text(await repo.get(key('/version')))).toBe('18\n')
    expect(await keysOf(repo.root)).toEqual(['/config', '/datastore_spec', '/swarm.key', '/version'])

    await fill(repo.root, '/repo.lock', '/blocks', '/blocks/SHARDING', '/../outside')
    await repo.root.delete(key('/repo.lock'))
    expect([await repo.locked(), read(repo, 'repo.lock')]).toEqual([true, ''])
    expect(read(repo, 'blocks/SHARDING')).toMatch(/next-to-last/)
    expect(readdirSync(join(repo.path, '..'))).toEqual(['repo'])
  })

  it('keeps keys in keys/, for the owner alone', async () => {
    const repo = await opened()
    await fill(repo.keys, '/info/mine')
    expect(statSync(join(repo.path, 'keys/info/mine.data')).mode & 0o777).toBe(0o600)
  })

  it('keeps the API address until delete or close', async () => {
    const repo = await opened()
    await expect(repo.apiAddr.get()).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
    await repo.apiAddr.set({ toString: () => '/ip4/127.0.0.1/tcp/5001' })
    expect([read(repo, 'api'), await repo.apiAddr.get()]).toEqual([
      '/ip4/127.0.0.1/tcp/5001',
      '/ip4/127.0.0.1/tcp/5001',
    ])
    for (const wrong of ['http://localhost', '/ip4/1\n/x', `/dns/${'a'.repeat(2048)}`, undefined]) {
      await expect(repo.apiAddr.set(wrong)).rejects.toThrow(/not a multiaddr/)
    }
    await repo.apiAddr.delete()
    expect(existsSync(join(repo.path, 'api'))).toBe(false)
    await repo.apiAddr.set('/unix/tmp/api.sock')
    await repo.close()
    expect(existsSync(join(repo.path, 'api'))).toBe(false)
  })
})
