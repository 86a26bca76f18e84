import { once } from 'node:events'
import { existsSync, renameSync, rmSync } from 'node:fs'
import { readlink } from 'node:fs/promises'
import { join } from 'node:path'
import { Worker } from 'node:worker_threads'
import { describe, expect, it, onTestFinished } from 'vitest'
import { collected, hashesOf, leaves, pinsOf, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, errorOf, key, keysOf, text } from '../../../testing/data.js'
import { PROJECT } from '../../../testing/folders.js'
import { openedSharer } from '../../../testing/sharers.js'
import { BLOCK_KINDS, initialised, opened, repoAt, sharing } from './repos.js'

const IMPATIENT = { shared: { timeout: 1000 } }

/** A repo in this process, whose owner is another. */
async function ownedElsewhere({ blocks, ...options } = {}) {
  const repo = await initialised({}, { shared: true, blocks, ...options })
  const owner = await openedSharer(repo.path, options)
  await repo.open()
  return { repo, owner }
}

const [a, b] = [block('a'), block('b')]
const tagOf = (repo) => all(repo.tags.list()).then((tags) => tags.map(({ cid }) => String(cid)))

describe.each(['before', 'after'])('when the owner is killed just %s its write', (moment) => {
  it.each([
    [
      'a put',
      (repo) => repo.datastore.put(key('/k'), b.bytes),
      async (repo) => text(await repo.datastore.get(key('/k'))),
      'b',
    ],
    [
      'a compare-and-swap',
      async (repo) => expect(await repo.datastore.compareAndSwap(key('/k'), a.bytes, b.bytes)).toBe(true),
      async (repo) => text(await repo.datastore.get(key('/k'))),
      'b',
    ],
    [
      'a conditional move of a tag',
      (repo) => repo.tags.set('t', b.cid, { expected: a.cid }),
      tagOf,
      [String(b.cid)],
    ],
    ['the delete of a tag', (repo) => repo.tags.delete('t', { expected: a.cid }), tagOf, []],
    ['a new pin', (repo) => repo.pins.add(b.cid), pinsOf, [a, b].map(({ cid }) => `${cid} recursive`).sort()],
    ['the update of a pin', (repo) => repo.pins.update(a.cid, b.cid), pinsOf, [`${b.cid} recursive`]],
    ['the removal of a pin', (repo) => repo.pins.rm(a.cid), pinsOf, []],
  ])('completes %s', async (_, change, look, expected) => {
    const { repo, owner } = await ownedElsewhere()
    await putAll(repo, [a, b])
    await Promise.all([
      repo.datastore.put(key('/k'), a.bytes),
      repo.tags.set('t', a.cid),
      repo.pins.add(a.cid),
    ])
    await owner.run(`signalAtWrite('${moment}')`)
    await change(repo)
    expect(await owner.exited).toEqual([null, 'SIGKILL'])
    expect(await look(repo)).toEqual(expected)
  })

  it('lets only one of two equal conditional changes succeed', async () => {
    const { repo, owner } = await ownedElsewhere()
    const rival = repoAt(repo.path, { shared: true })
    await rival.open()
    await putAll(repo, [a, b])
    await repo.tags.set('t', a.cid)
    await owner.run(`signalAtWrite('${moment}')`)
    const moves = await Promise.allSettled(
      [repo, rival].map((one) => one.tags.set('t', b.cid, { expected: a.cid })),
    )
    expect(moves.map(({ reason }) => reason?.code).sort()).toEqual(['ERR_CONFLICT', undefined])
  })
})

it('does not repeat a change over later ones, and says that its outcome is unknown', async () => {
  const { repo, owner } = await ownedElsewhere()
  const late = await openedSharer(repo.path)
  await owner.run("signalAtWrite('after', 'SIGSTOP')")
  const putting = errorOf(late.run("repo.datastore.put(new Key('/k'), Buffer.from('early'))"))
  await expect.poll(() => keysOf(repo.datastore, { prefix: '/k' })).toEqual(['/k'])
  late.child.kill('SIGSTOP')
  await owner.kill()
  await repo.datastore.put(key('/k'), bytes('later'))

  // Nor does an owner after the next, which the process does reach in time.
  await repo.close()
  late.child.kill('SIGCONT')
  expect((await putting).code).toBe('ERR_UNKNOWN_OUTCOME')
  expect(
    await late.run("repo.datastore.get(new Key('/k')).then((value) => String(Buffer.from(value)))"),
  ).toBe('later')
})

describe('a change that is still under way', () => {
  /** From then on, a write to LevelDB never ends, and is counted in `begun`. */
  const HANG = `{
    globalThis.begun = 0
    for (const name of ['_put', '_write']) LevelDatastore.prototype[name] = () => new Promise(() => begun++)
  }`

  it('is completed after the loss of another caller and then of the owner', async () => {
    const { repo, owner } = await ownedElsewhere()
    const other = await openedSharer(repo.path)
    await owner.run(HANG)
    await other.run("void repo.datastore.put(new Key('/other'), Buffer.from('a'))")
    const swapping = repo.datastore.compareAndSwap(key('/k'), null, b.bytes)
    await expect.poll(() => owner.run('begun')).toBe(2)
    const epoch = () => readlink(join(repo.path, 'repo.shared/epoch'))
    const before = await epoch()
    await other.kill()
    await expect.poll(epoch).not.toBe(before)
    await repo.pins.isPinned(a.cid)
    await owner.kill()
    expect(await swapping).toBe(true)
  })

  it('is completed after the loss of two owners in a row', async () => {
    const repo = await initialised({}, { shared: true })
    // A process with options is preferred as the owner.
    const options = { quota: { maxBytes: 2 ** 40 } }
    const owners = [await openedSharer(repo.path, options), await openedSharer(repo.path, options)]
    await repo.open()
    for (const owner of owners) await owner.run(HANG)
    const swapping = repo.datastore.compareAndSwap(key('/k'), null, b.bytes)
    for (const owner of owners) {
      await expect.poll(() => owner.run('begun'), { timeout: 20_000 }).toBe(1)
      // A new call is answered only once the takeover is over.
      await repo.pins.isPinned(a.cid)
      await owner.kill()
    }
    expect(await swapping).toBe(true)
  })
})

it('says that the outcome of an edit of MFS is unknown if the owner falls silent before its flush', async () => {
  const { repo, owner } = await ownedElsewhere(IMPATIENT)
  const editor = await openedSharer(repo.path, IMPATIENT)
  await owner.run(
    "void (LevelDatastore.prototype._sync = async () => void process.kill(process.pid, 'SIGSTOP'))",
  )
  const { code, message } = await errorOf(editor.run("mfs(repo).mkdir('/made')"))
  expect([code, message]).toEqual(['ERR_UNKNOWN_OUTCOME', expect.stringContaining(`process ${owner.pid}`)])
  await owner.kill()
  expect(await editor.run("mfs(repo).stat('/made').then(({ type }) => type)")).toBe('directory')
})

describe.each(BLOCK_KINDS)('on %s', (blocks) => {
  it.each(['kill', 'close'])(
    'completes puts, reads and a GC across a %s of the owner, and keeps what is held',
    async (end) => {
      const { repo, owner } = await ownedElsewhere({ blocks })
      const holder = await openedSharer(repo.path)
      await holder.run("hold('theirs')")
      const [hold, dag, whole, garbage, mine] = [
        repo.hold(),
        tree('retained'),
        tree('whole'),
        leaves(1500),
        leaves(2000, 'mine'),
      ]
      await putAll(repo, [...dag.blocks, ...whole.blocks, ...garbage])
      await repo.tags.set('t', dag.cid)
      hold.retain(dag.cid)
      await repo.tags.delete('t')
      await hold.add(whole.cid, { recursive: true })

      const collecting = repo.gc()[Symbol.asyncIterator]()
      await collecting.next()
      const putting = repo.blocks.putMany(mine, { hold })[Symbol.asyncIterator]()
      await putting.next()
      await (end === 'kill' ? owner.kill() : owner.run('repo.close()'))
      await Promise.all([collecting, putting].map((rest) => all({ [Symbol.asyncIterator]: () => rest })))
      expect(await stored(repo)).toEqual(hashesOf([...dag.blocks, ...whole.blocks, ...mine, block('theirs')]))

      await holder.kill()
      hold.release()
      await collected(repo)
      expect(await stored(repo)).toEqual([])
    },
  )

  it.each(['terminate', 'close'])(
    'is shared by worker threads, and survives a %s of the one that owns it',
    async (end) => {
      const repo = await initialised({}, { shared: true, blocks })
      const source = `(async () => {
      const { parentPort, workerData } = require('node:worker_threads')
      const { Repo, CID } = await import(${JSON.stringify(join(PROJECT, 'packages/repo/dist/node/index.js'))})
      const repo = new Repo(workerData.path, { shared: true })
      await repo.open()
      await repo.blocks.put(CID.parse(workerData.cid), Buffer.from('a'), { hold: repo.hold() })
      parentPort.once('message', () => repo.close()).postMessage('held')
    })()`
      const worker = new Worker(source, { eval: true, workerData: { path: repo.path, cid: String(a.cid) } })
      onTestFinished(() => worker.terminate())
      await once(worker, 'message')
      await repo.open()
      expect(await collected(repo)).toEqual([])
      if (end === 'close') worker.postMessage('close')
      await (end === 'close' ? once(worker, 'exit') : worker.terminate())
      expect(await collected(repo)).toEqual(hashesOf([a]))
    },
  )
})

it('does not wait for flatfs to count its files, and counts them when asked', async () => {
  const { repo, owner } = await ownedElsewhere()
  const cache = join(repo.path, 'blocks/diskUsage.cache')
  await putAll(repo, [a, b])
  owner.child.kill('SIGSTOP')
  // As during any write.
  rmSync(cache, { force: true })
  await owner.kill()
  await repo.pins.add(a.cid)
  expect(existsSync(cache)).toBe(false)
  expect(await repo.stat()).toMatchObject({ numObjects: 2 })
})

it('names each block once in a dry run that a takeover has begun again', async () => {
  const { owner, other } = await sharing()
  const garbage = leaves(600)
  await putAll(other, garbage)
  const named = []
  for await (const { cid } of other.gc({ dryRun: true })) if (named.push(cid) === 1) await owner.close()
  expect(hashesOf(named)).toEqual(hashesOf(garbage))
})

it('keeps a Repo that does not share out between two owners', async () => {
  const { path } = await initialised()
  const [owner, other] = [await openedSharer(path), await openedSharer(path)]
  other.child.kill('SIGSTOP')
  await owner.kill()
  expect((await errorOf(repoAt(path).open())).code).toBe('ERR_LOCK_EXISTS')
})

it('closes itself, with the cause, if it cannot take over', async () => {
  const { repo, owner } = await ownedElsewhere()
  renameSync(join(repo.path, 'version'), join(repo.path, 'moved'))
  await owner.kill()
  const error = await errorOf(repo.tags.get('t'))
  expect([error.code, error.cause.code]).toEqual(['ERR_NOT_OPEN', 'ERR_INVALID_REPO_VERSION'])
  renameSync(join(repo.path, 'moved'), join(repo.path, 'version'))
  await repo.open()
  expect(await tagOf(repo)).toEqual([])
})

describe('a stopped process', () => {
  it('that owns the repo is named after the timeout, while reads from the disk go on', async () => {
    const { repo, owner } = await ownedElsewhere(IMPATIENT)
    await putAll(repo, [a])
    owner.child.kill('SIGSTOP')
    const calls = [repo.pins.add(a.cid), repo.tags.get('t'), repoAt(repo.path, IMPATIENT).open()]
    const named = expect.stringContaining(`process ${owner.pid}, which owns it, has given no sign of life`)
    expect((await Promise.all(calls.map(errorOf))).map(({ code, message }) => [code, message])).toEqual([
      ['ERR_UNKNOWN_OUTCOME', named],
      ['ERR_OPERATION_FAILED', named],
      ['ERR_LOCK_EXISTS', named],
    ])
    expect([await repo.blocks.get(a.cid), await pinsOf(repo)]).toEqual([a.bytes, []])
    owner.child.kill('SIGCONT')
    await repo.tags.set('t', a.cid)
  })

  it('keeps its holds, and hinders nobody while its owner stays', async () => {
    const repo = await opened({}, IMPATIENT)
    const stopped = await openedSharer(repo.path)
    await stopped.run("hold('a')")
    await putAll(repo, [b])
    stopped.child.kill('SIGSTOP')
    expect(await collected(repo)).toEqual(hashesOf([b]))
  })

  it('that has missed a takeover stops every removal, by name, and no write', async () => {
    const { repo, owner } = await ownedElsewhere(IMPATIENT)
    const stopped = await openedSharer(repo.path)
    await stopped.run("hold('a')")
    stopped.child.kill('SIGSTOP')
    await owner.kill()
    await putAll(repo, [b])
    await repo.pins.add(a.cid)
    const removals = [
      repo.pins.rm(a.cid, { free: true }),
      collected(repo),
      repo.blocks.delete(b.cid),
      repo.blocks.deleteGarbage([b.cid]),
    ]
    for (const error of await Promise.all(removals.map(errorOf)))
      expect(error.message).toMatch(
        `No block was removed from repo ${repo.path}, because process ${stopped.pid} has it open`,
      )
    stopped.child.kill('SIGCONT')
    await stopped.run('repo.stat()')
    expect(await collected(repo)).toEqual(hashesOf([b]))
  })

  it('that has many large answers waiting is given up, takes little memory, and gets them later', async () => {
    const { repo, owner } = await ownedElsewhere(IMPATIENT)
    const stopped = await openedSharer(repo.path)
    await repo.datastore.put(key('/large'), new Uint8Array(1 << 20))
    await stopped.run("hold('a')")
    const buffered = () => owner.run('process.memoryUsage().arrayBuffers')
    const before = await buffered()
    const reading = stopped.run(`{
      const gets = Array.from({ length: 400 }, () => repo.datastore.get(new Key('/large')).then(({ length }) => length))
      const put = repo.datastore.put(new Key('/k'), Buffer.from('theirs'))
      setImmediate(() => process.kill(process.pid, 'SIGSTOP'))
      await Promise.allSettled([put])
      return [...new Set(await Promise.all(gets))]
    }`)
    await expect.poll(() => collected(repo).catch(({ message }) => message)).toMatch(`process ${stopped.pid}`)
    expect((await buffered()) - before).toBeLessThan(100 << 20)
    await repo.datastore.put(key('/k'), bytes('mine'))
    stopped.child.kill('SIGCONT')
    expect(await reading).toEqual([1 << 20])
    expect([await collected(repo), text(await repo.datastore.get(key('/k')))]).toEqual([[], 'mine'])
  })
})
