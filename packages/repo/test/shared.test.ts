import { chmodSync, existsSync, mkdirSync, readdirSync, readlinkSync, statSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { describe, expect, it, onTestFinished } from 'vitest'
import {
  collected,
  encoded,
  hashesOf,
  leaves,
  pinned,
  pinsOf,
  putAll,
  stored,
  tree,
} from '../../../testing/dags.js'
import { all, block, bytes, errorOf, key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { describeAsRoot, giveToNobody, openFolder, rootsIn } from '../../../testing/other-user.js'
import { runScript } from '../../../testing/processes.js'
import { openedSharer, ownerPidOf, startSharer } from '../../../testing/sharers.js'
import { describeOnSmallDisk } from '../../../testing/small-disk.js'
import { BrokenDagError, CID, Repo } from '../src/index.js'
import { BLOCK_KINDS, fileOf, initialised, mountSpec, opened, read, repoAt, sharing, write } from './repos.js'

const PRIVATE_KEY = Uint8Array.of(8, 1, 18, 2, 7, 7)

/** Calls of every kind, right and wrong. Each gives something that can be compared. */
function callsOn(repo) {
  const [a, b, loose] = [tree('a'), tree('b'), leaves(600, 'loose')]
  const when = new Date('2100-01-01')
  const sorted = async (items) => (await all(items)).map((item) => JSON.stringify(item)).sort()
  const hold = repo.hold()
  return [
    () => repo.blocks.put(a.cid, a.root.bytes),
    () => repo.pins.add(a.cid),
    () => putAll(repo, [...a.blocks, ...b.blocks, ...loose]),
    () => repo.blocks.put(loose[0].cid, loose[1].bytes, { verify: true }),
    () => repo.blocks.put(loose[0].cid, 'text'),
    () => repo.blocks.put('text', loose[0].bytes),
    () => repo.blocks.put(loose[0].cid, loose[0].bytes, hold),
    () => repo.blocks.put(loose[0].cid, loose[0].bytes, { hold: {} }),
    () => repo.blocks.put(loose[0].cid, loose[0].bytes, { hodl: true }),
    () => repo.blocks.put(loose[0].cid, loose[0].bytes, { signal: AbortSignal.abort() }),
    () => repo.blocks.putAll(loose.slice(0, 2), { hold }),
    () => all(repo.blocks.getMany(loose.map(({ cid }) => cid))),
    () => repo.blocks.get(block('absent').cid),
    () => Promise.all([repo.blocks.touch(a.cid), repo.blocks.has(a.cid), repo.blocks.getSize(a.cid)]),
    () => repo.pins.add(a.cid, { name: 'a', metadata: { at: when, list: [['undefined']] }, expiresAt: when }),
    () => repo.pins.add(a.cid, { metadata: { map: new Map() } }),
    () => repo.pins.add(a.cid, { name: '\ud800' }),
    () => all(repo.pins.addMany([loose[2].cid, block('absent').cid, loose[3].cid])),
    () => repo.pins.update(a.cid, b.cid),
    () => repo.pins.rm(a.cid),
    () => repo.pins.rm(loose[2].cid, { free: true }),
    () => sorted(repo.pins.ls({ type: 'all' })),
    () =>
      Promise.all([
        repo.pins.isPinned(b.inner.cid),
        repo.pins.doubt(),
        repo.pins.confirm(),
        repo.pins.sizes(),
      ]),
    () => repo.blocks.delete(b.inner.cid),
    () => repo.blocks.delete(loose[0].cid),
    () => all(repo.blocks.deleteMany([loose[4].cid, loose[5].cid])),
    () => repo.blocks.deleteGarbage([loose[0].cid, loose[6].cid, b.cid]),
    () => repo.tags.set('t', a.cid, { expected: null, metadata: JSON.parse('{"__proto__": 1}'), hold }),
    () => repo.tags.set('t', b.cid, { expected: b.cid }),
    () => repo.tags.set(7, b.cid),
    () => repo.tags.set('t', b.cid, { expected: 'text' }),
    () => repo.tags.get('absent'),
    () => Promise.all([repo.tags.get('t'), all(repo.tags.list())]),
    () => repo.tags.delete('t', { expected: a.cid, free: true }),
    () => hold.add(b.cid, { recursive: true }),
    () => hold.add(b.cid, { recursive: 1 }),
    () => sorted(repo.gc({ dryRun: true })),
    () => all(repo.gc({ targetSize: -1 })),
    () => all(repo.gc({ onProgress: 1 })),
    () => sorted(repo.gc()),
    async () => hold.release(),
    () => hold.add(a.cid),
    () => all(repo.verify()),
    () => repo.dagStat([b.cid]),
    () => repo.stat({ human: true }).then(({ numObjects, storageMax }) => [numObjects, storageMax]),
    () => repo.config.set('App.list', [1, { a: null }]),
    () => repo.config.set('App.list', 1n),
    () => Promise.all([repo.config.delete('App.absent'), repo.config.get('App'), repo.version.get()]),
    () => repo.apiAddr.set('/ip4/127.0.0.1/tcp/1').then(() => repo.apiAddr.get()),
    () => repo.keystore.put('k', PRIVATE_KEY),
    () => repo.keystore.put('k', PRIVATE_KEY),
    () => Promise.all([repo.keystore.get('k'), all(repo.keystore.list()), repo.keystore.has('other')]),
    () => repo.keys.put(key('/a/b'), bytes('c')).then(() => all(repo.keys.query({}))),
    () => repo.put(key('/swarm.key'), bytes('secret')).then(() => repo.get(key('/swarm.key'))),
    () => repo.close().then(() => repo.blocks.has(a.cid)),
    () => all(repo.pins.ls()),
  ]
}

async function outcomesOf(repo) {
  const outcomes = []
  for (const call of callsOn(repo)) {
    const described = ({ constructor: { name }, code, message, cid, problem }) => ({
      failure: [name, code, message.replaceAll(repo.path, 'PATH'), cid, problem],
    })
    outcomes.push([String(call), await call().catch(described)])
  }
  return outcomes
}

describe.each(BLOCK_KINDS)('on %s', (blocks) => {
  it.each(['owner', 'other'])('answers the %s as a repo of its own would', async (role) => {
    const expected = await outcomesOf(await opened({}, { blocks }))
    expect(expected.filter(([, outcome]) => outcome?.failure).length).toBe(27)
    expect(await outcomesOf((await sharing({}, { blocks }))[role])).toEqual(expected)
  })

  it('shows each process every write that another has been told of', async () => {
    const { owner, other } = await sharing({}, { blocks })
    for (const [n, one] of leaves(40).entries()) {
      const [writer, reader] = n % 2 === 0 ? [owner, other] : [other, owner]
      await writer.blocks.put(one.cid, one.bytes)
      expect(await reader.blocks.get(one.cid)).toEqual(one.bytes)
      await writer.tags.set('t', one.cid)
      expect((await all(reader.tags.list())).map(({ cid }) => cid)).toEqual([one.cid])
      await writer.tags.delete('t', { free: true })
      expect(await reader.blocks.has(one.cid)).toBe(false)
    }
  })
})

it.runIf(process.platform === 'linux')(
  'keeps no packed segment open in an idle process, so that the space of a collected one comes back',
  async () => {
    const repo = await initialised({}, { shared: true, blocks: 'pack' })
    await repo.open()
    const reader = await openedSharer(repo.path)
    const garbage = leaves(2000)
    await putAll(repo, garbage)
    const folder = join(repo.path, 'blocks')
    const segments = readdirSync(folder).filter((name) => name.endsWith('.car'))
    await reader.run(`repo.blocks.get(CID.parse('${garbage[0].cid}')).then(({ length }) => length)`)
    await collected(repo)
    expect(segments.filter((name) => !existsSync(join(folder, name)))).not.toEqual([])
    const descriptors = `/proc/${reader.pid}/fd`
    const open = readdirSync(descriptors).map((fd) => readlinkSync(join(descriptors, fd)))
    expect(open.filter((path) => path.startsWith(folder))).toEqual([])
  },
)

it('stores large and small blocks of another process whole, though their source uses one buffer again', async () => {
  const repo = await initialised({}, { shared: true, blocks: 'pack' })
  await openedSharer(repo.path)
  await repo.open()
  const blocks = Array.from({ length: 300 }, (_, n) =>
    block(`${n}.`.padEnd(n % 3 === 0 ? 100 : 200_000, `${n}`)),
  )
  function* throughOneBuffer() {
    const buffer = new Uint8Array(200_000)
    for (const { cid, bytes } of blocks) {
      buffer.set(bytes)
      yield { cid, bytes: buffer.subarray(0, bytes.length) }
    }
  }
  await all(repo.blocks.putMany(throughOneBuffer()))
  for (const { cid, bytes } of blocks) expect(Buffer.compare(await repo.blocks.get(cid), bytes)).toBe(0)
})

it('gives errors their classes, and progress its callback', async () => {
  const { other } = await sharing()
  expect(await errorOf(other.pins.add(block('absent').cid))).toBeInstanceOf(BrokenDagError)
  await putAll(other, leaves(3))
  const seen = []
  await all(other.gc({ onProgress: (progress) => seen.push(progress) }))
  expect(seen.at(-1)).toEqual({ phase: 'sweep', marked: 0, examined: 3, removed: 3 })
  const failure = new Error('mine')
  const onProgress = () => {
    throw failure
  }
  expect(await errorOf(all(other.gc({ onProgress })))).toBe(failure)
})

it('sets a damaged block aside for another process', async () => {
  const { other } = await sharing()
  const dag = await pinned(other, tree('a'))
  writeFileSync(fileOf(other, dag.files[0].cid), 'rot')
  expect(await all(other.verify({ setAside: true }))).toEqual([
    { cid: dag.files[0].cid, problem: 'damaged', pins: [dag.cid], setAside: true },
  ])
})

it("loses no process's change to the config, the keystore or a counter", async () => {
  const { owner, other } = await sharing()
  const repos = [owner, other]
  await Promise.all(leaves(20).map((_, n) => repos[n % 2].config.set(['App', `n${n}`], n)))
  expect(Object.keys(await owner.config.get('App'))).toHaveLength(20)
  const puts = await Promise.allSettled(repos.map((repo) => repo.keystore.put('k', PRIVATE_KEY)))
  expect(puts.map(({ reason }) => reason?.code).sort()).toEqual(['ERR_KEY_EXISTS', undefined])
  const swaps = repos.map((repo, n) => repo.datastore.compareAndSwap(key('/a'), null, Uint8Array.of(n)))
  expect((await Promise.all(swaps)).sort()).toEqual([false, true])
})

it('takes more calls and bytes at once than it sends at once', async () => {
  const { owner, other } = await sharing({}, { blocks: 'pack' })
  const many = [...leaves(3000), ...leaves(50).map((_, n) => block(new Uint8Array(1 << 20).fill(n)))]
  await Promise.all(many.map(({ cid, bytes }) => other.blocks.put(cid, bytes)))
  expect(await stored(owner)).toEqual(hashesOf(many))
})

it('applies the changes to one name in the order of their calls', async () => {
  const { other } = await sharing()
  const versions = leaves(30)
  await putAll(other, versions)
  await Promise.all(
    versions.map(({ cid }, n) => other.tags.set('t', cid, { expected: versions[n - 1]?.cid ?? null })),
  )
  expect((await other.tags.get('t')).cid).toEqual(versions.at(-1).cid)
})

it('gives turns in the order of asking', async () => {
  const { owner, other } = await sharing()
  const [first, second] = [other.hold(), owner.hold()]
  await first.takeTurn('a')
  const events = []
  const waiting = second.takeTurn('a').then(() => events.push('second'))
  await owner.hold().takeTurn('b')
  events.push('release')
  first.release()
  await waiting
  expect(events).toEqual(['release', 'second'])
})

it('passes on a turn that is never given back', async () => {
  const { owner, other } = await sharing()
  await other.hold().takeTurn('a')
  await expect(owner.hold().takeTurn('a')).resolves.toBeUndefined()
})

describe('options', () => {
  const quota = { maxBytes: 300_000 }
  const large = block(new Uint8Array(400_000))

  it('applies the quota of any process to all, whoever came first, and keeps holds and loops meanwhile', async () => {
    const first = await opened({}, { shared: true })
    const [hold, held] = [first.hold(), leaves(600)]
    await putAll(first, held.slice(0, 2), { hold })
    const listing = first.blocks.list()[Symbol.asyncIterator]()
    await listing.next()
    const second = repoAt(first.path, { shared: true, quota })
    const opening = second.open()
    expect([(await listing.next()).done, (await listing.next()).done]).toEqual([false, true])
    await opening
    for (const repo of [first, second])
      expect((await errorOf(repo.blocks.put(large.cid, large.bytes))).code).toBe('ERR_QUOTA_EXCEEDED')
    expect(await collected(second)).toEqual([])
    await second.close()
    await first.blocks.put(large.cid, large.bytes)
  })

  it('leaves a takeover to the process that has options', async () => {
    const { path } = await initialised()
    const owner = await openedSharer(path, { quota })
    const [plain, limited] = [await openedSharer(path), await openedSharer(path, { quota })]
    await owner.kill()
    await plain.run('repo.stat()')
    expect(ownerPidOf(path)).toBe(limited.pid)
  })

  it("follows the links of one process's codec for all", async () => {
    const codec = {
      code: 0x300001,
      encode: ({ link }) => link.bytes,
      decode: (data) => ({ link: CID.decode(data) }),
    }
    const plain = await opened({}, { shared: true })
    await repoAt(plain.path, { shared: true, codecs: [codec] }).open()
    const leaf = block('leaf')
    const root = encoded(codec, { link: leaf.cid })
    await pinned(plain, { cid: root.cid, blocks: [root, leaf] })
    expect(await collected(plain)).toEqual([])
  })

  it('refuses a process whose options differ', async () => {
    const first = await opened({}, { shared: true, quota })
    const error = await errorOf(repoAt(first.path, { shared: true, autoGc: true }).open())
    expect([error.code, error.message]).toEqual([
      'ERR_LOCK_EXISTS',
      expect.stringMatching(`shared by process ${process.pid}, with other values of quota`),
    ])
    expect(await collected(first)).toEqual([])
  })

  it.each([
    [{ shared: 'yes' }, /option shared/],
    [{ shared: { timeout: 5 } }, /at least 1000/],
    [{ shared: { timeuot: 5000 } }, /"timeuot"/],
    [{ shared: true, lock: 'memory' }, /own stores and lock/],
    [{ shared: true, storageBackends: { blocks: new MemoryDatastore() } }, /own stores and lock/],
  ])('refuses %j', (options, message) => {
    expect(() => new Repo('repo', options)).toThrow(message)
  })
})

describe('the lock', () => {
  it('keeps out a Repo that does not share, and is kept out by one', async () => {
    const { owner, other } = await sharing()
    const alone = repoAt(owner.path)
    expect((await errorOf(alone.open())).message).toMatch(`share it, such as process ${process.pid}.`)
    expect(await alone.locked()).toBe(true)
    await Promise.all([owner.close(), other.close()])
    expect(await alone.locked()).toBe(false)
    await alone.open()
    expect((await errorOf(owner.open())).message).toMatch(/locked by another Repo in this process/)
  })

  it('leaves the folder as it was, and the api file until the last has closed', async () => {
    const plain = await opened()
    await plain.close()
    const before = readdirSync(plain.path)
    const [owner, other] = [repoAt(plain.path, { shared: true }), repoAt(plain.path, { shared: true })]
    await Promise.all([owner.open(), other.open()])
    await other.apiAddr.set('/ip4/127.0.0.1/tcp/1')
    await owner.close()
    expect(await other.apiAddr.get()).toBe('/ip4/127.0.0.1/tcp/1')
    await other.close()
    expect(readdirSync(plain.path)).toEqual(before)
  })

  it('lets processes that start together on a new folder make one repo, and all open it', async () => {
    const path = join(tempFolder(), 'new/repo')
    const sharers = [0, 1, 2, 3].map(() => startSharer(path))
    await Promise.all(sharers.map((sharer) => sharer.run('1')))
    const outcomes = await Promise.all(
      sharers.map((sharer) =>
        sharer.run(`{
          const made = await repo.init().then(() => 'made', ({ code }) => code)
          await repo.open()
          return made
        }`),
      ),
    )
    expect(outcomes.sort()).toEqual([...Array(3).fill('ERR_REPO_EXISTS'), 'made'])
  })

  it('says that there is no repo, and makes nothing', async () => {
    const path = tempFolder()
    for (const place of [path, join(path, 'absent')])
      expect((await errorOf(repoAt(place, { shared: true }).open())).code).toBe('ERR_REPO_NOT_INITIALIZED')
    expect(readdirSync(path)).toEqual([])
  })

  it('changes the config of a closed repo beside its owner, and mends one that does not open', async () => {
    const { owner, other } = await sharing()
    await other.close()
    await other.config.set('App', 1)
    expect(await owner.config.get('App')).toBe(1)
    await owner.close()
    write(owner, 'version', '99')
    expect((await errorOf(owner.open())).code).toBe('ERR_INVALID_REPO_VERSION')
    await owner.version.set(18)
    await owner.open()
  })

  it('refuses a process of another protocol, and is not disturbed by it', async () => {
    const owner = await opened({}, { shared: true })
    const server = createServer().listen(join(owner.path, 'repo.shared/2.plain.4321.0.00'))
    onTestFinished(() => server.close())
    const error = await errorOf(repoAt(owner.path, { shared: true }).open())
    expect(error.message).toMatch(/process 4321, with a release of Stowage that cannot work together/)
    await owner.datastore.put(key('/a'), bytes('a'))
  })

  it('works in a folder whose path is too long for a socket', async () => {
    const path = join(tempFolder(), ...Array(8).fill('é'.repeat(50)))
    await new Repo(path).init()
    const owner = await openedSharer(path)
    const other = repoAt(path, { shared: true })
    await other.open()
    await owner.run("hold('a')")
    await owner.kill()
    expect(await collected(other)).toEqual(hashesOf([block('a')]))
  })

  it('closes a folder of sockets that was left open to others', async () => {
    const repo = await initialised({}, { shared: true })
    mkdirSync(join(repo.path, 'repo.shared'), { mode: 0o755 })
    await repo.open()
    expect(statSync(join(repo.path, 'repo.shared')).mode & 0o777).toBe(0o700)
  })

  it('opens a repo that cannot be shared alone, and tells the next process why', async () => {
    const first = await opened({ Datastore: { Spec: mountSpec({ type: 'mem' }) } }, { shared: true })
    await pinned(first, tree('a'))
    expect(await pinsOf(first)).toHaveLength(1)
    expect((await errorOf(repoAt(first.path, { shared: true }).open())).code).toBe('ERR_LOCK_EXISTS')

    const blocked = await initialised({}, { shared: true })
    write(blocked, 'repo.shared', 'mine')
    await blocked.open()
    const error = await errorOf(repoAt(blocked.path, { shared: true }).open())
    expect(error.message).toMatch(/is locked by .* could not make a socket in the folder repo.shared/)
    expect(read(blocked, 'repo.shared')).toBe('mine')
  })

  it('shares and takes over without the native lock too', async () => {
    const { path } = await initialised()
    const [owner, other] = [0, 1].map(() => startSharer(path, {}, { hasNativeLock: false }))
    await owner.run('repo.open()')
    await other.run("repo.open().then(() => hold('a'))")
    await owner.kill()
    expect(await other.run('repo.gc()[Symbol.asyncIterator]().next()')).toEqual({ done: true })
    await other.run('repo.close()')
    await repoAt(path).open()
    expect((await errorOf(other.run('repo.open()'))).code).toBe('ERR_LOCK_EXISTS')
  })

  it('lets a program end that has not closed its repo', async () => {
    const { path } = await opened({}, { shared: true })
    const script = `import { Repo } from '@stowage/repo'
      const repo = new Repo(process.argv[1], { shared: true })
      await repo.open()
      await repo.config.set('App', 1)
      console.log(await repo.config.get('App'))`
    expect((await runScript(script, path)).stdout).toBe('1\n')
    expect((await runScript(script, (await initialised()).path)).stdout).toBe('1\n')
  })
})

describeAsRoot("in another user's repo", () => {
  const become = (uid) => `(process.setgroups([]), process.setgid(${uid}), process.setuid(${uid}))`
  /** What is loaded on demand lies where only root can read, so the process uses a repo before it changes its user. */
  async function sharerAs(uid, path) {
    const sharer = startSharer(path)
    await sharer.run(
      `{ const own = new Repo(${JSON.stringify(tempFolder())}); await own.init(); await own.open(); await own.close() }`,
    )
    await sharer.run(become(uid))
    return sharer
  }
  async function nobodysRepo() {
    const repo = repoAt(join(openFolder(), 'repo'), { shared: true })
    await repo.init()
    giveToNobody(repo.path)
    return repo
  }

  it('lets root and that user share it, whoever owns it first', async () => {
    const root = await nobodysRepo()
    const user = await sharerAs(65534, root.path)
    await root.open()
    await user.run("repo.open().then(() => repo.config.set('App', 1))")
    await root.close()
    await user.run("repo.config.set('App', 2)")
    await root.open()
    expect([await root.config.get('App'), ownerPidOf(root.path)]).toEqual([2, user.pid])
    await root.close()
    await user.run('repo.close()')
    expect(rootsIn(root.path)).toEqual([])
  })

  it('keeps a third user from the sockets, even one who may write to the repo', async () => {
    const root = await nobodysRepo()
    chmodSync(root.path, 0o777)
    await root.open()
    chmodSync(join(root.path, 'repo.lock'), 0o666)
    const third = await sharerAs(1234, root.path)
    expect((await errorOf(third.run('repo.open()'))).message).toMatch(
      /belongs to user 65534, who alone can join/,
    )
    expect(await third.run('repo.locked()')).toBe(true)
    const connecting = `new Promise((resolve, reject) => process.getBuiltinModule('net').connect(repo.path + '/repo.shared/owner', resolve).on('error', reject))`
    expect((await errorOf(third.run(connecting))).code).toBe('EACCES')
  })
})

describeOnSmallDisk('on a full disk', (scenario) => {
  it('keeps serving, and lets another process join and collect', () =>
    scenario(`
      const { Repo } = await import('@stowage/repo')
      const [owner, other] = [0, 1].map(() => new Repo(disk + '/repo', { shared: true }))
      await owner.init()
      await owner.open()
      const garbage = block(200_000)
      await owner.blocks.put(garbage.cid, garbage.bytes)
      fillDisk()
      await other.open()
      const late = block(100_000)
      await fails(other.blocks.put(late.cid, late.bytes), 'ERR_PUT_FAILED', 'ENOSPC')
      assert.equal((await all(other.gc())).length, 1)
      await other.blocks.put(late.cid, late.bytes)
      await other.close()
      await owner.close()
    `))
})
