import { setTimeout } from 'node:timers/promises'
import { keyOf } from '@stowage/dag/internal'
import { CID, Repo } from '@stowage/repo'
import { describe, expect, it, vi } from 'vitest'
import { all, block, bytes, errorOf, gate, key, systemError } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { upTo } from '../../../testing/sweeps.js'
import { mfs } from '../src/index.js'
import { decodeNode } from '../src/node-format.js'
import { filesNamed, namesOf, numbered, opened, rootOf } from './repos.js'
import { contentsOf, KINDS, textAt } from './trees.js'

/** A tree keeps its directories in memory until no more edits come. */
const idle = () => setTimeout(5)
const EMPTY = 'QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn'
const codesOf = async (calls) =>
  (await Promise.allSettled(calls)).map(({ reason }) => reason && (reason.code ?? reason))

describe.each(KINDS)('%s', (_, kind) => {
  async function withTree() {
    const made = await opened()
    return { ...made, tree: mfs(made.repo, kind) }
  }

  it('begins empty, with a root that other calls can read', async () => {
    const { tree, fs } = await withTree()
    expect(await all(tree.ls('/'))).toEqual([])
    expect(String(await tree.root())).toBe(EMPTY)
    expect((await fs.stat(EMPTY)).type).toBe('directory')
  })

  it('refuses bad calls by name, and changes nothing', async () => {
    const { repo, tree } = await withTree()
    await tree.write('/d/f', 'text', { parents: true })
    const root = await tree.root()
    const cbor = await repo.blocks.put(CID.createV1(0x71, block('\x01').cid.multihash), bytes('\x01'))
    const refusals = [
      [tree.write('d/f', ''), /begins with a slash, unlike "d\/f"/],
      [all(tree.ls()), /begins with a slash, unlike undefined\./],
      [tree.write('/d/../f', ''), /cannot have "\.\."/],
      [tree.mkdir('/a\0b'), /no slash or NUL/],
      [tree.write('/d/g/', ''), /ends with its name/],
      [tree.write('/d', ''), /"\/d" is a directory, not a file/],
      [tree.write('/d/f/g/h', '', { parents: true }), /"\/d\/f" is not a directory/],
      [tree.write('/x/y', ''), /no "\/x" in .*parents: true/],
      [tree.write('/x/y', '', { parents: true, create: false }), /no "\/x\/y"/],
      [tree.write('/x/y', 5, { parents: true }), /Content is/],
      [tree.write('/d/f', '', { offset: -1 }), /offset is a whole number/],
      [tree.write('/d/f', 'ab', { offset: 2 ** 53 - 2 }), /A file has at most/],
      [tree.write('/d/f', '', { parent: true }), /parent/],
      [tree.mkdir('/d'), /"\/d" already exists/],
      [tree.cp('/d/f', '/d', { overwrite: true }), /end its path with a slash/],
      [tree.cp('/d', '/d/f'), /overwrite: true/],
      [tree.cp('/', '/d/'), /needs a name/],
      [tree.cp(block('absent').cid, '/x'), /no block/],
      [tree.cp(cbor, '/x'), /not UnixFS/],
      [tree.mv('/d', '/d/e'), /into itself/],
      [tree.mv('/', '/e'), /cannot be moved/],
      [tree.rm('/d', { force: true }), /recursive: true/],
      [tree.rm('/', { recursive: true }), /cannot be removed/],
      [tree.stat('/d/g'), /no "g" in "\/d"/],
      [all(tree.cat('/d')), /"\/d" is a directory/],
      [tree.stat('/d/f').then(({ cid }) => tree.setRoot(cid)), /not a directory/],
    ]
    await Promise.all(refusals.map(([call, message]) => expect(call).rejects.toThrow(message)))
    expect(await tree.root()).toEqual(root)
  })

  it('leaves an entry that is moved to where it is', async () => {
    const { tree } = await withTree()
    await tree.write('/d/e/f', 'text', { parents: true })
    const root = await tree.root()
    for (const [from, parent] of Object.entries({ '/d': '/', '/d/e': '/d', '/d/e/f': '/d/e' }))
      for (const to of [from, parent, `${parent}/`]) await tree.mv(from, to)
    expect(await tree.root()).toEqual(root)
    expect(await codesOf([tree.mv('/x', '/x'), tree.mv('/d', '/d/')])).toEqual([
      'ERR_NOT_FOUND',
      'ERR_INVALID_PARAMETERS',
    ])
  })

  it('treats a name that is taken in the destination of mv by whether that ends with a slash', async () => {
    const { tree } = await withTree()
    for (const path of ['/a/f', '/a/d/g', '/b/f', '/b/d/h']) await tree.write(path, path, { parents: true })
    expect(await codesOf([tree.mv('/a/f', '/b'), tree.mv('/a/d', '/b')])).toEqual(
      Array(2).fill('ERR_PATH_CONFLICT'),
    )
    for (const path of ['/a/f', '/a/d']) await tree.mv(path, '/b/')
    expect([await textAt(tree, '/b/f'), await textAt(tree, '/b/d/d/g')]).toEqual(['/a/f', '/a/d/g'])
  })

  it('shares one commit among calls through any objects, and fails only those at fault', async () => {
    const { repo, tree } = await withTree()
    const commits = kind.tag ? vi.spyOn(repo.tags, 'set') : vi.spyOn(repo.datastore, 'compareAndSwap')
    const calls = numbered(30).map((name) => mfs(repo, kind).write(`/${name}`, name))
    expect(await codesOf([tree.rm('/none'), ...calls])).toEqual([
      'ERR_NOT_FOUND',
      ...calls.map(() => undefined),
    ])
    expect(commits).toHaveBeenCalledTimes(1)
    expect(await namesOf(tree.ls('/'))).toEqual(numbered(30).sort())
  })

  it('undoes an edit that fails halfway or cannot be stored, and keeps the others of its group', async () => {
    const { repo, fs, tree, store } = await withTree()
    await repo.config.set('Import', { UnixFSDirectoryMaxLinks: 2, UnixFSHAMTDirectoryMaxFanout: 8 })
    await Promise.all(numbered(3).map((name) => tree.write(`/d/${name}`, name, { parents: true })))
    const before = await contentsOf(tree)
    // The name fits in no block, which shows only when its directory is written.
    expect(
      await codesOf([tree.mkdir('/a'), tree.mkdir(`/a/${'n'.repeat(2 ** 21)}`), tree.mkdir('/a/b')]),
    ).toEqual([undefined, 'ERR_LIMIT_EXCEEDED', undefined])
    expect(await contentsOf(tree)).toEqual({ ...before, '/a': null, '/a/b': null })

    // The removal has to read all shards to see that the directory is plain again, after the entry has been added.
    const large = await rootOf(
      fs.addAll(filesNamed(numbered(9)), {
        wrapWithDirectory: true,
        maxDirectoryLinks: 2,
        shardFanout: 8,
        pin: false,
      }),
    )
    await tree.cp(large, '/large')
    await repo.config.set('Import', {})
    const whole = await contentsOf(tree)
    await idle()
    const get = store.get.bind(store)
    const { links } = decodeNode(large, await repo.blocks.get(large))
    const [shard, entry] = [
      links.find(({ name }) => name.length === 1),
      links.find(({ name }) => name.length > 1),
    ]
    const failing = vi.spyOn(store, 'get').mockImplementation(async (key, options) => {
      if (key.equals(keyOf(shard.cid))) throw systemError('EIO')
      return await get(key, options)
    })
    const calls = [tree.mkdir('/b'), tree.mv(`/large/${entry.name.slice(1)}`, '/moved'), tree.mkdir('/c')]
    expect(await codesOf(calls)).toEqual([undefined, 'EIO', undefined])
    failing.mockRestore()
    expect(await contentsOf(tree)).toEqual({ ...whole, '/b': null, '/c': null })
  })

  it.each([
    ['/absent/f', {}, 'ERR_NOT_FOUND'],
    ['/f', { create: false, offset: 1 }, 'ERR_NOT_FOUND'],
    ['/d', {}, 'ERR_WRONG_TYPE'],
  ])('refuses a large upload to %s before it has read it all', async (path, options, code) => {
    const { tree } = await withTree()
    await tree.mkdir('/d')
    let megabytes = 0
    async function* upload() {
      while (++megabytes < 20) yield new Uint8Array(2 ** 20)
    }
    expect(await codesOf([tree.write(path, upload(), options)])).toEqual([code])
    expect(megabytes).toBe(5)
  })

  it('commits a large upload once', async () => {
    const { repo, tree } = await withTree()
    await tree.mkdir('/d')
    const commits =
      kind.tag === undefined ? vi.spyOn(repo.datastore, 'compareAndSwap') : vi.spyOn(repo.tags, 'set')
    await tree.write('/d/f', new Uint8Array(5 * 2 ** 20))
    expect([(await tree.stat('/d/f')).size, commits.mock.calls.length]).toEqual([5 * 2 ** 20, 1])
  })

  it('lets edits and a GC pass a slow upload', async () => {
    const { repo, tree } = await withTree()
    const [stalled, resumed] = [gate(), gate()]
    async function* content() {
      yield 'the first part, '
      stalled.open()
      await resumed.opened
      yield 'and the rest'
    }
    const upload = tree.write('/slow', content(), { chunker: 'size-4' })
    await stalled.opened
    await tree.write('/quick', 'done')
    await all(repo.gc())
    resumed.open()
    await upload
    expect(await contentsOf(tree)).toEqual({ '/quick': 'done', '/slow': 'the first part, and the rest' })
  })

  it('keeps a copy from outside, and its own new blocks, from a GC just before the commit', async () => {
    const { repo, fs, tree } = await withTree()
    const source = await rootOf(fs.addAll(filesNamed(['d/e/f']), { pin: false }))
    const [owner, name] = kind.tag ? [repo.tags, 'set'] : [repo.blocks, 'sync']
    const commit = owner[name]
    vi.spyOn(owner, name).mockImplementationOnce((...args) => all(repo.gc()).then(() => commit(...args)))
    await tree.cp(`/ipfs/${source}/e`, '/x/', { parents: true })
    expect(await contentsOf(tree)).toEqual({ '/x': null, '/x/e': null, '/x/e/f': 'd/e/f' })
  })

  it('finishes a read whose file is removed and collected meanwhile', async () => {
    const { repo, tree } = await withTree()
    const content = upTo(100).join()
    await tree.write('/f', content, { chunker: 'size-4' })
    let read = ''
    for await (const piece of tree.cat('/f')) {
      if (read === '') await tree.rm('/f').then(() => all(repo.gc()))
      read += Buffer.from(piece)
    }
    expect(read).toBe(content)
    expect((await all(repo.gc())).length).toBeGreaterThan(50)
  })

  it('applies an edit again if the root is set behind its back', async () => {
    const { repo, fs, tree } = await withTree()
    const other = await rootOf(fs.addAll(filesNamed(['d/theirs'])))
    const putAll = repo.blocks.putAll
    vi.spyOn(repo.blocks, 'putAll').mockImplementationOnce(async (...args) => {
      await (kind.tag
        ? repo.tags.set(kind.tag, other)
        : repo.datastore.put(key('/local/filesroot'), other.bytes))
      await putAll(...args)
    })
    await tree.write('/ours', 'ours')
    expect(await contentsOf(tree)).toEqual({ '/ours': 'ours', '/theirs': 'd/theirs' })
  })

  it.each([
    ['just after its root is read', (repo) => [kind.tag ? repo.tags : repo.datastore, 'get']],
    ['while it reads a directory', (repo) => [repo.blocks, 'get']],
  ])('finishes an edit whose version is replaced and collected %s', async (_, callOf) => {
    const { repo, fs, tree } = await withTree()
    await tree.write('/d/e/old', 'old', { parents: true })
    const other = await rootOf(fs.addAll(filesNamed(['top/d/e/theirs'])))
    await idle()
    const [owner, name] = callOf(repo)
    vi.spyOn(owner, name).mockImplementationOnce(async (...args) => {
      const found = await owner[name](...args)
      await (kind.tag
        ? repo.tags.set(kind.tag, other)
        : repo.datastore.put(key('/local/filesroot'), other.bytes))
      await all(repo.gc())
      return found
    })
    await tree.mkdir('/d/e/ours')
    expect(await namesOf(tree.ls('/d/e'))).toEqual(['ours', 'theirs'])
  })

  it('drops an edit that is aborted while it waits', async () => {
    const { tree } = await withTree()
    const controller = new AbortController()
    const calls = [tree.mkdir('/a'), tree.mkdir('/b', { signal: controller.signal })]
    controller.abort()
    expect(await codesOf(calls)).toEqual([undefined, 'ERR_ABORTED'])
    expect(await namesOf(tree.ls('/'))).toEqual(['a'])
  })

  it.each([
    ['missing', (store, key) => store.delete(key)],
    [
      'damaged',
      async (store, key) =>
        store.put(
          key,
          Buffer.from(
            Buffer.from(await store.get(key))
              .toString('latin1')
              .replace('name', 'nama'),
            'latin1',
          ),
        ),
    ],
  ])('is mended when a block is %s', async (problem, harm) => {
    const { tree, store } = await withTree()
    await tree.write('/name', 'kept')
    const earlier = await tree.root()
    await tree.write('/d/name', 'lost', { parents: true })
    await idle()
    await harm(store, keyOf((await tree.stat('/d')).cid))
    for (const call of [() => tree.mkdir('/d/e'), () => tree.rm('/d', { recursive: true })])
      expect(await errorOf(call())).toMatchObject({
        problem,
        message: expect.stringContaining('force: true'),
      })
    await tree.rm('/d', { force: true })
    expect(await tree.root()).toEqual(earlier)

    for (const root of [earlier, undefined]) {
      await tree.mkdir('/new')
      await idle()
      await harm(store, keyOf(await tree.root()))
      expect(await errorOf(tree.mkdir('/e'))).toMatchObject({
        problem,
        message: expect.stringContaining('setRoot'),
      })
      await tree.setRoot(root)
      expect(String(await tree.root())).toBe(String(root ?? EMPTY))
    }
  })
})

it('does not take a lost block for a path that is not there', async () => {
  const { repo, store } = await opened()
  const tree = mfs(repo)
  await tree.write('/d/f', 'text', { parents: true })
  await idle()
  await store.delete(keyOf((await tree.stat('/d')).cid))
  expect(await codesOf([tree.stat('/d/f'), tree.rm('/d/f', { force: true })])).toEqual(
    Array(2).fill('ERR_BROKEN_DAG'),
  )
})

it.each([
  ['is no UnixFS', () => bytes('junk\n')],
  [
    'has another name in it',
    (sound) => Buffer.from(Buffer.from(sound).toString('latin1').replace('photo', 'phxto'), 'latin1'),
  ],
])('does not take a damaged directory that %s for a wrong path', async (_, damage) => {
  const { repo, store } = await opened()
  const tree = mfs(repo)
  await tree.write('/d/photo', 'text', { parents: true })
  await idle()
  const { cid } = await tree.stat('/d')
  await store.put(keyOf(cid), damage(await store.get(keyOf(cid))))
  const calls = [tree.stat('/d'), tree.stat('/d/photo'), all(tree.cat('/d/photo')), all(tree.ls('/d/photo'))]
  const damaged = { code: 'ERR_BROKEN_DAG', problem: 'damaged', cid }
  await Promise.all(calls.map((call) => expect(call).rejects.toMatchObject(damaged)))
  for (const call of [() => tree.setRoot(cid), () => tree.cp(cid, '/copy')])
    await expect(call()).rejects.toThrow(/^Nothing was changed, because the MFS .* is damaged/)
})

it('replaces a record of the root that is no CID', async () => {
  const { repo } = await opened()
  await repo.datastore.put(key('/local/filesroot'), bytes('rubbish'))
  await expect(mfs(repo).mkdir('/a')).rejects.toThrow(/is not a CID.*setRoot/)
  await mfs(repo).setRoot()
  expect(String(await mfs(repo).root())).toBe(EMPTY)
})

it('applies no edit twice when a commit fails after it has taken effect', async () => {
  const { repo } = await opened()
  const tree = mfs(repo)
  await tree.mkdir('/a')
  vi.spyOn(repo.datastore, 'sync').mockRejectedValueOnce(systemError('EIO'))
  expect(await codesOf([tree.cp('/a', '/a/'), tree.mkdir('/b')])).toEqual(['EIO', 'EIO'])
  expect(await contentsOf(tree)).toEqual({ '/a': null, '/a/a': null, '/b': null })
})

it("keeps a tag's details, and refuses only the copy that a whole tag cannot have", async () => {
  const { repo, fs, store } = await opened()
  const details = { metadata: { owner: 'alice' }, expiresAt: new Date(Date.now() + 1e9) }
  const tree = mfs(repo, { tag: 't' })
  await repo.tags.set('t', await tree.root(), details)
  const [file, directory] = await all(fs.addAll(filesNamed(['d/f']), { pin: false }))
  await store.delete(keyOf(file.cid))
  const copying = tree.cp(directory.cid, '/d')
  expect(await codesOf([copying, tree.write('/f', ['text'])])).toEqual(['ERR_BROKEN_DAG', undefined])
  expect(await repo.tags.get('t')).toEqual({ name: 't', cid: await tree.root(), ...details })
  expect(await contentsOf(tree)).toEqual({ '/f': 'text' })
})

it('keeps the mode of a file and renews its mtime, and leaves those of its directory', async () => {
  const tree = mfs((await opened()).repo)
  const mtime = { secs: 5, nsecs: 0 }
  await tree.mkdir('/d', { mode: 0o700, mtime })
  for (const options of [{}, { offset: 1 }, { cidVersion: 1 }]) {
    await tree.write('/d/f', 'old', { mode: 0o640, mtime })
    const start = Math.floor(Date.now() / 1000)
    await tree.write('/d/f', 'new', options)
    const stat = await tree.stat('/d/f')
    expect([stat.mode, stat.mtime.secs >= start, await textAt(tree, '/d/f')]).toEqual([
      0o640,
      true,
      options.offset ? 'onew' : 'new',
    ])
  }
  expect(await tree.stat('/d')).toMatchObject({ mode: 0o700, mtime })
})

it('reads only the shards on its path for an edit in a large directory', async () => {
  const { repo, fs, reads } = await opened()
  const limits = { shardThreshold: 8000, shardFanout: 8 }
  await repo.config.set('Import', { UnixFSHAMTDirectorySizeThreshold: limits.shardThreshold })
  const entries = numbered(300).map((name) => ({ path: `d/${name}`, content: '' }))
  const tree = mfs(repo)
  await tree.cp(await rootOf(fs.addAll(entries, { ...limits, pin: false })), '/d')
  const readsOf = async (call) => {
    await idle()
    reads.calls.length = 0
    await call()
    return reads.calls.length
  }
  expect(await readsOf(() => tree.write('/d/new', 'text'))).toBeLessThan(10)
  expect(await readsOf(() => tree.write('/d/file-1', 'text'))).toBeLessThan(10)
  // Only the first removal has to learn that the directory stays sharded.
  await tree.rm('/d/file-2')
  expect(await readsOf(() => tree.rm('/d/file-3'))).toBeLessThan(10)
})

it('is read in a read-only repo, beside its writer', async () => {
  const folder = tempFolder()
  const [repo, reader] = [new Repo(folder, { sync: false }), new Repo(folder, { readOnly: true })]
  await repo.init()
  await repo.open()
  await reader.open()
  for (const [, kind] of KINDS) {
    expect(String(await mfs(reader, kind).root())).toBe(EMPTY)
    await mfs(repo, kind).write('/f', 'text')
    expect(await contentsOf(mfs(reader, kind))).toEqual({ '/f': 'text' })
    expect(await codesOf([mfs(reader, kind).rm('/f')])).toEqual(['ERR_READ_ONLY'])
  }
  await Promise.all([reader.close(), repo.close()])
})

it('does not bring back the expiry of a tag that is made permanent during an edit', async () => {
  const { repo } = await opened()
  const tree = mfs(repo, { tag: 't' })
  const cid = await tree.root()
  await repo.tags.set('t', cid, { metadata: { plan: 'trial' }, expiresAt: new Date(Date.now() + 1e9) })
  const putAll = repo.blocks.putAll
  vi.spyOn(repo.blocks, 'putAll').mockImplementationOnce(async (...args) => {
    await repo.tags.set('t', cid, { metadata: { plan: 'paid' } })
    await putAll(...args)
  })
  await tree.write('/f', 'text')
  expect(await repo.tags.get('t')).toEqual({ name: 't', cid: await tree.root(), metadata: { plan: 'paid' } })
})

it('removes several lost files of a tagged tree one by one while the tag is partial', async () => {
  const { repo } = await opened()
  const tree = mfs(repo, { tag: 't' })
  const names = ['/a', '/b', '/c']
  for (const name of names) await tree.write(name, name)
  for (const name of names) await repo.blocks.delete((await tree.stat(name)).cid, { force: true })
  const damaged = await tree.root()
  await expect(tree.rm('/a', { force: true })).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG' })
  await repo.tags.set('t', damaged, { partial: true })
  for (const name of names) await tree.rm(name, { force: true })
  await repo.tags.set('t', await tree.root())
  expect(await contentsOf(tree)).toEqual({})
})
