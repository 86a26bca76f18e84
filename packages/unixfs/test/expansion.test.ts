import { existsSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { all } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { noise } from '../../../testing/trees.js'
import { decodeNode } from '../src/node-format.js'
import { filesNamed, linksTo, numbered, opened, rootOf } from './repos.js'

const LIMIT = { code: 'ERR_LIMIT_EXCEEDED' }
const folderOf = (craft, names, cid) =>
  craft({ kind: 'DIRECTORY', links: linksTo(names.map((name) => [name, cid])) })

async function doubledFolder(craft, times) {
  let cid = await craft({ kind: 'DIRECTORY' })
  for (let n = 0; n < times; n++) cid = await folderOf(craft, ['a', 'b'], cid)
  return cid
}

/** A file of 2^times bytes. */
async function doubledFile(craft, times) {
  let cid = await craft({ kind: 'FILE', data: Uint8Array.of(1) })
  for (let n = 0; n < times; n++)
    cid = await craft({
      kind: 'FILE',
      links: linksTo([
        ['', cid],
        ['', cid],
      ]),
      sizes: [2 ** n, 2 ** n],
    })
  return cid
}

async function firstOf(items, count) {
  const taken = []
  for await (const item of items) if (taken.push(item) === count) break
  return taken
}

/** Writes onto a file that is in the way, so a DAG that passes the check is refused for that, and costs no disk. */
async function verdictOn(fs, cid, options) {
  const target = join(tempFolder(), 'target')
  writeFileSync(target, '')
  const { code, message } = await fs.writeTo(cid, target, options).catch((error) => error)
  if (code === LIMIT.code) return message
  expect(message).toContain(target)
  return 'passes'
}

it('refuses 2^61 folders before it writes one, and reads each block at most twice', async () => {
  const { fs, craft, reads } = await opened()
  const cid = await doubledFolder(craft, 60)
  const target = join(tempFolder(), 'new/target')
  await expect(fs.writeTo(cid, target)).rejects.toThrow(
    /more than 2\^53 entries.* only 120\. The limit is 100 times.*maxExpansion/,
  )
  expect(existsSync(join(target, '..'))).toBe(false)
  expect(reads.calls.length).toBeLessThanOrEqual(2 * 61)
  expect(await verdictOn(fs, cid, { maxExpansion: Infinity })).toBe('passes')
})

it('lets a small DAG stand for a million entries, and for more with a larger factor', async () => {
  const { fs, craft } = await opened()
  const [under, over] = [await doubledFolder(craft, 18), await doubledFolder(craft, 19)]
  expect(await verdictOn(fs, under)).toBe('passes')
  expect(await verdictOn(fs, over)).toContain(`${2 ** 20 - 2} entries`)
  expect(await verdictOn(fs, over, { maxExpansion: 105 })).toBe('passes')
})

it('counts the shards that different directories share', async () => {
  const { fs, repo, craft } = await opened()
  const options = { wrapWithDirectory: true, shardThreshold: 1, shardFanout: 8, inline: true }
  const sharded = await rootOf(fs.addAll(filesNamed(numbered(200)), options))
  const node = decodeNode(sharded, await repo.blocks.get(sharded))
  const variants = await Promise.all(
    numbered(60).map(async (name, secs) => [name, await craft({ ...node, mtime: { secs, nsecs: 0 } })]),
  )
  const cid = await craft({ kind: 'DIRECTORY', links: linksTo(variants) })
  await expect(fs.writeTo(cid, join(tempFolder(), 'target'), { maxExpansion: 1 })).rejects.toMatchObject(
    LIMIT,
  )
})

it('refuses a file, or many files, that stand for a huge size', async () => {
  const { fs, craft } = await opened()
  const huge = await doubledFile(craft, 50)
  const many = await folderOf(craft, numbered(100), await doubledFile(craft, 30))
  const folder = tempFolder()
  for (const cid of [huge, many])
    await expect(fs.writeTo(cid, join(folder, 'target'))).rejects.toMatchObject(LIMIT)
  expect(readdirSync(folder)).toEqual([])
  expect(await verdictOn(fs, huge, { maxExpansion: 2e6 })).toBe('passes')
})

it('streams a file or a tree that stands for any size', async () => {
  const { fs, craft } = await opened()
  const huge = await doubledFile(craft, 50)
  expect(await firstOf(fs.walk(await doubledFolder(craft, 60)), 100)).toHaveLength(100)
  expect(await firstOf(fs.cat(huge), 1)).toHaveLength(1)
  expect(await all(fs.cat(huge, { offset: 2 ** 49, length: 3 }))).toHaveLength(3)
})

it('passes a large file whose blocks differ, without reading them first', async () => {
  const { fs, repo, craft, reads } = await opened()
  const size = 1_000_000
  const leaves = await Promise.all(
    ['a', 'b', 'c'].map((seed) => fs.add(noise(seed, size), { chunker: `size-${size}` })),
  )
  const fileOf = (parts) =>
    craft({
      kind: 'FILE',
      links: parts.map(({ cid, dagSize }) => ({ name: '', cid, dagSize })),
      sizes: parts.map(() => size),
    })
  // To spare the test gigabytes, the store reports each leaf as a thousand times its size.
  const getSize = repo.blocks.getSize.bind(repo.blocks)
  const isLeaf = (cid) => leaves.some((leaf) => leaf.cid.equals(cid))
  repo.blocks.getSize = async (cid) => (isLeaf(cid) ? 1000 * size : getSize(cid))
  const repeated = (parts) =>
    fileOf(Array.from({ length: 2500 }, (_, n) => ({ ...parts[n % parts.length], dagSize: 1000 * size })))
  expect(await verdictOn(fs, await repeated(leaves.slice(1)), { maxExpansion: 1 })).toContain('stands for')
  expect(reads.calls.filter(([cid]) => isLeaf(cid))).toEqual([])
  expect(await verdictOn(fs, await repeated(leaves), { maxExpansion: 1 })).toBe('passes')
})
