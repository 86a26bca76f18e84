import { sharedBuffers } from '@stowage/disk/internal'
import { Repo } from '@stowage/repo'
import { create } from 'multiformats/hashes/digest'
import { afterEach, expect, it, onTestFinished, vi } from 'vitest'
import { all } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { noise } from '../../../testing/trees.js'
import { unixfs } from '../src/index.js'
import { joined, opened } from './repos.js'

afterEach(() => vi.restoreAllMocks())

async function onDisk() {
  const repo = new Repo(tempFolder(), { sync: false })
  await repo.init()
  await repo.open()
  onTestFinished(() => repo.close())
  return { repo, fs: unixfs(repo) }
}

function watchLoans() {
  const [lend, takeBack] = [vi.spyOn(sharedBuffers, 'lend'), vi.spyOn(sharedBuffers, 'takeBack')]
  return () => ({
    lent: lend.mock.results.filter(({ value }) => value !== undefined).length,
    back: takeBack.mock.calls.length,
  })
}

it('keeps every file whole when adds to two repos share the buffers, and some of them fail', async () => {
  const loans = watchLoans()
  const repos = [await onDisk(), await onDisk()]
  const add = async (n) => {
    const { fs } = repos[n % 2]
    const bytes = noise(`file ${n}`, n % 5 === 0 ? 40_000 : 3_000_000 + n)
    async function* pieces() {
      for (let at = 0; at < bytes.length; at += 100_000) {
        if (n % 4 === 3 && at === 100_000 * (n - 2)) throw new Error('broken source')
        yield bytes.subarray(at, at + 100_000)
        await new Promise(setImmediate)
      }
    }
    const adding = fs.add(pieces(), { chunker: `size-${n % 3 ? 40_000 : 90_000}`, mode: 0o600 })
    if (n % 4 === 3 && n % 5 !== 0) return await expect(adding).rejects.toThrow('broken source')
    expect((await joined(fs.cat((await adding).cid))).equals(bytes)).toBe(true)
  }
  for (const first of [0, 8]) await Promise.all(Array.from({ length: 8 }, (_, n) => add(first + n)))
  for (const { repo } of repos) expect(await all(repo.verify())).toEqual([])
  expect(loans().lent).toBeGreaterThan(100)
  expect(loans().back).toBe(loans().lent)
})

it('holds the leaves that it writes together against a GC in its midst', async () => {
  const { repo, fs } = await onDisk()
  const bytes = noise('held', 2_000_000)
  async function* pieces() {
    yield bytes.subarray(0, 1_000_000)
    await expect.poll(async () => (await repo.stat()).numObjects).toBe(25)
    expect(await all(repo.gc())).toEqual([])
    yield bytes.subarray(1_000_000)
  }
  const { cid } = await fs.add(pieces(), { chunker: 'size-40000' })
  expect((await joined(fs.cat(cid))).equals(bytes)).toBe(true)
})

it('goes on with buffers of its own when the shared ones are all on loan', async () => {
  const { repo, fs } = await onDisk()
  const taken = Array.from({ length: 100 }, () => sharedBuffers.lend([], 2 ** 20)).filter(Boolean)
  onTestFinished(() => {
    for (const buffer of taken) sharedBuffers.takeBack(buffer)
  })
  expect(taken).toHaveLength(72)
  const bytes = noise('crowded', 3_000_000)
  const { cid } = await fs.add(bytes, { chunker: 'size-1048576', rawLeaves: true })
  expect((await joined(fs.cat(cid))).equals(bytes)).toBe(true)
  expect(await all(repo.verify())).toEqual([])
})

it("shows no shared memory to a caller's hasher or store", async () => {
  const loans = watchLoans()
  const bytes = noise('web', 600_000)
  const digest = async (bytes) => create(0x12, new Uint8Array(await crypto.subtle.digest('SHA-256', bytes)))
  const hashed = await (await onDisk()).fs.add(bytes, { hash: { code: 0x12, digest } })
  expect(String((await (await opened()).fs.add(bytes)).cid)).toBe(String(hashed.cid))
  expect(loans().lent).toBe(0)
})
