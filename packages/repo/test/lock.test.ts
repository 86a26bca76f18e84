import {
  closeSync,
  existsSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  rmSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import nativeLock from 'fs-native-extensions'
import lockfile from 'proper-lockfile'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { block, errorOf } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { startHolder } from '../../../testing/lock-holder.js'
import { run } from '../../../testing/processes.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { createFsLock, fsLock } from '../src/lock/fs-lock.js'
import { processTag } from '../src/lock/holder.js'
import { whileUnlocked } from '../src/lock/leveldb-probe.js'
import { initialised, opened, read, repoAt, write } from './repos.js'

const KINDS = ['file', 'directory']
const PAIRS = KINDS.flatMap((first) => KINDS.map((second) => [first, second]))
const LOCKS = { file: fsLock, directory: createFsLock(async () => undefined) }
const CONTENDERS = join(import.meta.dirname, 'lock-contenders.js')
const lockPath = ({ path }) => join(path, 'repo.lock')
const age = (path, seconds) => utimesSync(path, Date.now() / 1000 - seconds, Date.now() / 1000 - seconds)
const jsIpfsLock = (repo) => lockfile.lock(repo.path, { lockfilePath: lockPath(repo), stale: 20_000 })

describe.each(PAIRS)('a %s lock, met by a %s lock', (firstKind, secondKind) => {
  it('holds while its process lives or is paused, names it, and is free at once after a kill', async () => {
    const repo = await initialised()
    const [first, second] = [startHolder(repo.path, firstKind), startHolder(repo.path, secondKind)]
    expect(await first.ask('open')).toBe('ok')
    expect(lstatSync(lockPath(repo)).isDirectory()).toBe(firstKind === 'directory')
    write(repo, 'api', '/ip4/127.0.0.1/tcp/1')

    first.child.kill('SIGSTOP')
    age(lockPath(repo), 3600)
    expect(await second.ask('open')).toMatch(
      new RegExp(`^ERR_LOCK_EXISTS Repo ${repo.path} is locked by process ${first.child.pid} \\("node"\\)`),
    )
    expect([await second.ask('locked'), await repo.exists()]).toEqual(['true', true])

    await first.kill()
    expect(await second.ask('locked')).toBe('false')
    expect([await second.ask('open'), await second.ask('close')]).toEqual(['ok', 'ok'])
    expect(readdirSync(repo.path).filter((name) => /lock$|holder|api/.test(name))).toEqual([])
  })
})

it.each(
  thinned(
    [
      ['file', 'file', 'file', 'file'],
      ['directory', 'directory', 'directory', 'directory'],
      ['file', 'directory', 'file', 'directory'],
    ],
    3,
    2,
  ),
)("gives a killed holder's repo to exactly one of the racers %s, %s, %s, %s", async (...kinds) => {
  const { path } = await initialised()
  const racers = kinds.map((kind) => startHolder(path, kind))
  await Promise.all(racers.map((racer) => racer.ask('locked')))
  for (const _round of thinned(upTo(6), 3)) {
    const answers = await Promise.all(racers.map((racer) => racer.ask('open')))
    expect(answers.map((answer) => answer.split(' ')[0]).sort()).toEqual([
      ...Array(3).fill('ERR_LOCK_EXISTS'),
      'ok',
    ])
    const winner = answers.indexOf('ok')
    await racers[winner].kill()
    racers[winner] = startHolder(path, kinds[winner])
    await racers[winner].ask('locked')
  }
})

it('never has two holders while threads of both kinds take and free it as fast as they can', async () => {
  const folder = tempFolder()
  // A process has one kind of lock, since the native module either loads in it or does not.
  const runs = await Promise.all(KINDS.map((kind) => run(process.execPath, [CONTENDERS, folder, kind])))
  const turns = runs.flatMap(({ stdout }) => JSON.parse(stdout))
  expect([turns, readdirSync(folder).filter((name) => name !== 'repo.lock')]).toEqual([Array(6).fill(20), []])
})

describe('the check of a lock file without the native module', () => {
  it('keeps others out while another copy of it in the process, as in a second thread, wants to check too', async () => {
    const repo = await initialised()
    const rival = startHolder(repo.path, 'file')
    await rival.ask('locked')
    write(repo, 'repo.lock', '')
    const copy = await import('../src/lock/leveldb-probe.js?copy')
    const answers = []
    await whileUnlocked(lockPath(repo), async () => {
      answers.push(copy.whileUnlocked(lockPath(repo), async () => {}))
      await Promise.race([answers[0], sleep(500)])
      answers.push(await rival.ask('open'))
    })
    expect(await Promise.all(answers)).toEqual([true, expect.stringMatching(/^ERR_LOCK_EXISTS/)])
  })

  it('removes nothing, and names the cause, after a thread was ended in the middle of one', async () => {
    const repo = await initialised({}, { lock: LOCKS.directory })
    write(repo, 'repo.lock', '')
    const scratch = join(tmpdir(), `stowage-lock-${await processTag()}`)
    mkdirSync(scratch)
    onTestFinished(() => rmSync(scratch, { recursive: true, force: true }))
    age(scratch, 21)
    await expect(repo.open()).rejects.toThrow(`never finished. Remove ${scratch}`)
    expect(lstatSync(lockPath(repo)).isFile()).toBe(true)
    rmSync(scratch, { recursive: true })
    await repo.open()
  })
})

describe.each(KINDS)('a %s lock', (kind) => {
  const lock = LOCKS[kind]

  it('keeps out a second Repo in the same process, also by another path', async () => {
    const repo = await opened({}, { lock })
    const link = join(tempFolder(), 'link')
    symlinkSync(repo.path, link)
    await expect(repoAt(link, { lock }).open()).rejects.toThrow(/locked by another Repo in this process/)
    expect(await startHolder(repo.path).ask('open')).toMatch(/^ERR_LOCK_EXISTS/)
  })

  it("and js-ipfs's lock keep each other out, until that one goes stale", async () => {
    const repo = await opened({}, { lock })
    await expect(jsIpfsLock(repo)).rejects.toMatchObject({ code: 'ELOCKED' })
    await repo.close()

    const release = await jsIpfsLock(repo)
    await expect(repo.open()).rejects.toThrow(/locked by js-ipfs/)
    await release()
    mkdirSync(lockPath(repo))
    age(lockPath(repo), 21)
    await repo.open()
  })

  it('takes over a leftover file that Kubo would refuse', async () => {
    const repo = await initialised({}, { lock })
    write(repo, 'repo.lock', '{"OwnerPID":1}')
    await repo.open()
    if (kind === 'file') expect(read(repo, 'repo.lock')).toBe('')
    await repo.close()
    expect(existsSync(lockPath(repo))).toBe(false)
  })

  it("trusts another machine's directory while it is refreshed", async () => {
    const repo = await initialised({}, { lock })
    mkdirSync(lockPath(repo))
    writeFileSync(join(lockPath(repo), '77-1-abc-def'), '')
    await expect(repo.open()).rejects.toThrow(/process 77 on another machine/)
    age(lockPath(repo), 21)
    await repo.open()
  })
})

it('leaves no directory for Kubo to trip over when a process exits without closing', async () => {
  const repo = await initialised()
  const holder = startHolder(repo.path, 'directory')
  await holder.ask('open')
  holder.send('exit')
  await holder.exited
  expect(existsSync(lockPath(repo))).toBe(false)
})

it('keeps out a Kubo that opened the lock file before a close, and locks it only afterwards', async () => {
  const repo = await opened()
  const earlier = openSync(lockPath(repo), 'r+')
  onTestFinished(() => closeSync(earlier))
  await repo.close()
  await repo.open()
  expect(nativeLock.tryLock(earlier)).toBe(false)
})

it.each(KINDS)('closes the repo when its %s lock has been taken away', async (kind) => {
  const repo = await opened({}, { lock: LOCKS[kind] })
  const { cid, bytes } = block('late')
  rmSync(lockPath(repo), { recursive: true })
  await vi.waitFor(
    async () => expect((await errorOf(repo.blocks.put(cid, bytes))).message).toMatch(/lost its lock/),
    { timeout: 30_000, interval: 200 },
  )
  await repo.open()
})

it('writes nothing more once another machine has taken its directory lock', async () => {
  const repo = await opened({}, { lock: LOCKS.directory })
  const { cid, bytes } = block('late')
  rmSync(lockPath(repo), { recursive: true })
  mkdirSync(lockPath(repo))
  writeFileSync(join(lockPath(repo), '77-1-abc-def'), '')
  await expect(repo.blocks.put(cid, bytes)).rejects.toThrow(/lost its lock/)
  await repo.close()
  expect(readdirSync(lockPath(repo))).toEqual(['77-1-abc-def'])
  const reader = repoAt(repo.path, { readOnly: true })
  await reader.open()
  expect(await reader.blocks.has(cid)).toBe(false)
})

it('with a memory lock, keeps apart the repos of one process', async () => {
  const repo = await opened({}, { lock: 'memory' })
  const other = repoAt(`${repo.path}/.`, { lock: 'memory' })
  await expect(other.open()).rejects.toMatchObject({ code: 'ERR_LOCK_EXISTS' })
  await repo.close()
  await other.open()
  expect([await repo.locked(), existsSync(lockPath(repo))]).toEqual([true, false])
})

it("uses a caller's lock, and frees it after a failed open", async () => {
  const { path } = await initialised()
  const events = []
  const lock = {
    lock: async (dir) => events.push(`lock ${dir}`) && { close: () => events.push('close') },
    locked: async () => true,
  }
  const repo = repoAt(path, { lock })
  write(repo, 'version', '99')
  await expect(repo.open()).rejects.toThrow(/version 99/)
  expect([events, await repo.locked()]).toEqual([[`lock ${path}`, 'close'], true])
})
