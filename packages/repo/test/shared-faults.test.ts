import { once } from 'node:events'
import { readdirSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { collected, hashesOf, leaves, putAll, stored } from '../../../testing/dags.js'
import { block, errorOf } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { openedSharer } from '../../../testing/sharers.js'
import { Repo } from '../src/index.js'
import { isMemberName } from '../src/lock/socket-names.js'
import { TICK } from '../src/shared/messages.js'
import { ReplySocket } from '../src/shared/reply-socket.js'
import { SocketFolder } from '../src/shared/socket-folder.js'
import { initialised, opened, repoAt, sharing } from './repos.js'

/** A process reaches a deep socket through a link, which it removes once it is connected. */
const faults = vi.hoisted(() => ({ beforeLinkRemoval: undefined }))
vi.mock('node:fs/promises', async (original) => {
  const fs = await original()
  async function rm(path, options) {
    if (/^\/tmp\/stowage-\w{6}$/.test(path)) await faults.beforeLinkRemoval?.()
    return await fs.rm(path, options)
  }
  return { ...fs, rm }
})

const [a, b] = [block('a'), block('b')]
const membersOf = ({ path }) => readdirSync(join(path, 'repo.shared')).filter(isMemberName)

it("refuses a tag's name that is not well-formed text, as a repo of one's own does", async () => {
  const { owner, other } = await sharing()
  const signal = AbortSignal.timeout(10_000)
  for (const { tags } of [owner, other])
    for (const change of [
      () => tags.set('\ud800', a.cid, { signal }),
      () => tags.delete('\ud800', { signal }),
    ])
      expect((await errorOf(change())).code).toBe('ERR_INVALID_PARAMETERS')
})

describe('at a path that is too long for a socket', () => {
  async function deepRepo() {
    const path = join(tempFolder(), 'deep'.repeat(30))
    await new Repo(path).init()
    onTestFinished(() => {
      faults.beforeLinkRemoval = undefined
    })
    return path
  }

  /** Kills the process just after the next connection has been made. */
  function killAtConnection(sharer) {
    faults.beforeLinkRemoval = async () => {
      faults.beforeLinkRemoval = undefined
      await sharer.kill()
      await sleep(50)
    }
  }

  it('takes over from an owner that ends just as it is reached', async () => {
    const path = await deepRepo()
    const owner = await openedSharer(path)
    // The first link is for the process's own socket.
    faults.beforeLinkRemoval = () => killAtConnection(owner)
    await repoAt(path, { shared: true }).open()
    expect(await owner.exited).toEqual([null, 'SIGKILL'])
  })

  it('does not count a process as alive that has ended just as it was asked', async () => {
    const path = await deepRepo()
    const [folder, other] = [new SocketFolder(path), await openedSharer(path)]
    onTestFinished(() => folder.close())
    killAtConnection(other)
    await folder.members(() => true)
    expect((await folder.members(() => true)).alive).toEqual([])
  })
})

describe('a delete that waits to learn all holds', () => {
  it('is not kept waiting by the process that its owner makes way for', async () => {
    const plain = await opened({}, { shared: true })
    await putAll(plain, [a])
    const limited = repoAt(plain.path, { shared: true, quota: { maxBytes: 1e9 } })
    for await (const cid of plain.blocks.list()) {
      void limited.open()
      await expect.poll(() => membersOf(plain)).toHaveLength(2)
      await plain.blocks.delete(cid)
    }
    await limited.open()
    expect(await stored(limited)).toEqual([])
  })

  it('learns them while its owner is closing', async () => {
    const owner = await initialised({}, { shared: true })
    const [first, late] = [await openedSharer(owner.path), await openedSharer(owner.path)]
    await late.run("hold('a')")
    await owner.open()
    late.child.kill('SIGSTOP')
    await first.kill()
    await putAll(owner, [b])
    const other = repoAt(owner.path, { shared: true })
    await other.open()
    const deletes = Promise.allSettled([a, b].map(({ cid }) => other.blocks.delete(cid)))
    await other.stat()
    const closing = owner.close()
    await sleep(100)
    late.child.kill('SIGCONT')
    expect((await deletes).map(({ reason }) => reason?.code)).toEqual(['ERR_BLOCK_PINNED', undefined])
    await closing
  })
})

it.each(['owner', 'other'])(
  "keeps the blocks of the %s's tags that wait for their turn from a later GC",
  async (role) => {
    const repo = (await sharing())[role]
    const versions = leaves(60)
    await putAll(repo, versions)
    await Promise.all([...versions.map(({ cid }) => repo.tags.set('t', cid)), collected(repo)])
    await collected(repo)
    expect(await stored(repo)).toEqual(hashesOf(versions.slice(-1)))
  },
)

it('takes holds and reads at every moment of making way for another process', async () => {
  const plain = await opened({}, { shared: true })
  await putAll(plain, [a])
  const limited = repoAt(plain.path, { shared: true, quota: { maxBytes: 1e9 } })
  let isOpen = false
  const opening = limited.open().finally(() => (isOpen = true))
  const reads = []
  for (; !isOpen; await nextTurn()) {
    plain.hold().release()
    if (reads.length < 500) reads.push(plain.blocks.has(a.cid))
  }
  await opening
  expect(new Set(await Promise.all(reads))).toEqual(new Set([true]))
})

it('keeps the connection to a process that reads nothing, until an answer has to wait', async () => {
  const path = join(tempFolder(), 's')
  const server = createServer({ pauseOnConnect: true }).listen(path)
  const socket = connect(path)
  const [[stopped]] = await Promise.all([once(server, 'connection'), once(socket, 'connect')])
  onTestFinished(() => void [stopped.destroy(), server.close()])
  let isEnded = false
  const replies = new ReplySocket(socket, () => (isEnded = true))
  const maxStall = 7500
  async function pass(time) {
    for (let passed = 0; passed < time; passed += TICK) await nextTurn(replies.tick(maxStall))
  }

  // The signs of life of an hour do not fit in the kernel's buffer.
  await pass(3_600_000)
  expect(isEnded).toBe(false)
  const sending = replies.send({ type: 'result', id: 1, result: undefined })
  await pass(maxStall - TICK)
  expect(isEnded).toBe(false)
  await pass(2 * TICK)
  expect([isEnded, await sending]).toEqual([true, false])
})
