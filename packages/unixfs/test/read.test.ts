import { setTimeout as sleep } from 'node:timers/promises'
import * as dagCbor from '@ipld/dag-cbor'
import { describe, expect, it, vi } from 'vitest'
import { encoded, putAll } from '../../../testing/dags.js'
import { all, block, bytes } from '../../../testing/data.js'
import { noise } from '../../../testing/trees.js'
import { filesNamed, joined, linksTo, namesOf, numbered, opened, rootOf } from './repos.js'

const INVALID = { code: 'ERR_INVALID_UNIXFS' }
const BYTES = noise('file', 10_000)

describe('cat', () => {
  it('reads only the blocks that a range needs', async () => {
    const { fs, reads } = await opened()
    const { cid } = await fs.add(BYTES, { chunker: 'size-10', maxLinks: 10 })
    for (const [offset, length, blocks] of [
      [5000, 10, 4],
      [5005, 10, 5],
      [4999, 2, 7],
      [10_000, 5, 1],
      [7, 0, 1],
    ]) {
      reads.calls.length = 0
      expect(await joined(fs.cat(cid, { offset, length }))).toEqual(BYTES.subarray(offset, offset + length))
      expect(reads.calls).toHaveLength(blocks)
    }
  })

  it.each([1000, 30, 2])(
    'reads a small bound ahead in 1,000 leaves, with %i links to a node',
    async (maxLinks) => {
      const { fs, reads } = await opened()
      const { cid } = await fs.add(BYTES, { chunker: 'size-10', maxLinks })
      const chunks = fs.cat(cid)[Symbol.asyncIterator]()
      const first = (await chunks.next()).value
      await sleep(20)
      expect(reads.calls.length).toBeLessThan(40)
      expect(Buffer.concat([first, await joined({ [Symbol.asyncIterator]: () => chunks })])).toEqual(BYTES)
    },
  )

  it('gives the bytes before a missing block, and then names it', async () => {
    const { repo, fs } = await opened()
    const { cid } = await fs.add('aaabbbccc', { chunker: 'size-3', rawLeaves: true, pin: false })
    await repo.blocks.delete(block('bbb').cid)
    const chunks = fs.cat(cid)[Symbol.asyncIterator]()
    expect((await chunks.next()).value).toEqual(bytes('aaa'))
    await expect(chunks.next()).rejects.toThrow(`no block ${block('bbb').cid}`)
  })

  it("puts a node's own bytes before those of its links", async () => {
    const { repo, fs, craft } = await opened()
    await putAll(repo, [block('def')])
    const cid = await craft({
      kind: 'FILE',
      data: bytes('abc'),
      links: linksTo([['', block('def').cid]]),
      sizes: [3],
    })
    expect(String(await joined(fs.cat(cid, { offset: 2, length: 2 })))).toBe('cd')
  })

  it('refuses a file whose nodes contradict each other, or nest without end', async () => {
    const { repo, fs, craft } = await opened()
    await putAll(repo, [block('abc')])
    const fileOf = (cid, ...sizes) => craft({ kind: 'FILE', links: linksTo([['', cid]]), sizes })
    for (const cid of [
      await fileOf(block('abc').cid, 4),
      await fileOf(block('abc').cid),
      await fileOf(await craft({ kind: 'DIRECTORY' }), 1),
    ])
      await expect(joined(fs.cat(cid))).rejects.toMatchObject(INVALID)
    let deep = block('abc').cid
    for (let n = 0; n < 1025; n++) deep = await fileOf(deep, 3)
    await expect(joined(fs.cat(deep))).rejects.toThrow(/more than 1024 levels/)
  })

  it.each([{ offset: -1 }, { length: 1.5 }, { start: 1 }, { signal: AbortSignal.abort() }])(
    'refuses %j',
    async (options) => {
      const { fs } = await opened()
      await expect(joined(fs.cat((await fs.add('abc')).cid, options))).rejects.toThrow(
        /whole number|no "start"|aborted/,
      )
    },
  )
})

it('a reader seeks, reads in call order, and reads no block twice in a row', async () => {
  const { repo, fs, reads } = await opened()
  const reader = await fs.open((await fs.add(BYTES, { chunker: 'size-1000', maxLinks: 4 })).cid)
  reader.seek(4100)
  const parts = await Promise.all([reader.read(300), reader.read(300), reader.read(600)])
  expect([Buffer.concat(parts), reader.position, reads.calls.length]).toEqual([
    BYTES.subarray(4100, 5300),
    5300,
    4,
  ])
  vi.mocked(repo.blocks.get).mockRejectedValueOnce(new Error('for a moment'))
  reader.seek(0)
  await expect(reader.read(3)).rejects.toThrow('for a moment')
  expect([...(await reader.read(3))]).toEqual([...BYTES.subarray(0, 3)])
  reader.seek(reader.size - 2)
  expect([...(await reader.read(Infinity)), ...(await reader.read(1))]).toEqual([...BYTES.subarray(-2)])
  expect(() => reader.seek(-1)).toThrow(/whole number/)
})

describe.each([
  ['plain', undefined],
  ['sharded', 1],
])('a %s directory', (_, shardThreshold) => {
  const added = (fs, names) =>
    rootOf(fs.addAll(filesNamed(names), { wrapWithDirectory: true, shardThreshold }))

  it('is listed in pages that cover every entry once', async () => {
    const { fs } = await opened()
    const root = await added(fs, numbered(25))
    const pages = await Promise.all(
      [0, 10, 20, 30].map((offset) => namesOf(fs.ls(root, { offset, length: 10 }))),
    )
    expect(pages.map((page) => page.length)).toEqual([10, 10, 5, 0])
    expect(pages.flat().sort()).toEqual(numbered(25).sort())
    expect(await namesOf(fs.ls(root, { length: 0 }))).toEqual([])
  })

  it('is listed a small bound ahead, or without any entry being read', async () => {
    const { fs, reads } = await opened()
    const root = await added(fs, numbered(1000))
    for await (const _ of fs.ls(root)) break
    expect(reads.calls.length).toBeLessThan(45)
    const files = (await all(fs.ls(root))).map(({ cid }) => String(cid))
    reads.calls.length = 0
    expect(await all(fs.ls(root, { stat: false }))).toHaveLength(1000)
    expect(reads.calls.filter(([cid]) => files.includes(String(cid)))).toEqual([])
  })

  it('keeps any name', async () => {
    const { fs } = await opened()
    const names = [
      '__proto__',
      'constructor',
      '\ufeffmark',
      'a\nb',
      '\u{1f600}',
      '\uffff',
      '00',
      'back\\slash',
      '%2F',
    ]
    const root = await added(fs, names)
    expect((await namesOf(fs.ls(root))).sort()).toEqual(names.toSorted())
    for (const name of names) expect(await joined(fs.cat(`${root}/${name}`))).toEqual(Buffer.from(name))
    await expect(fs.stat(`${root}/toString`)).rejects.toThrow(`There is no "toString" in "${root}"`)
  })
})

describe('a path', () => {
  it('leads through directories and dag-cbor, and may end within a block', async () => {
    const { repo, fs } = await opened()
    const files = await rootOf(
      fs.addAll([...filesNamed(['a/b']), { path: 'link', target: 'a' }], { wrapWithDirectory: true }),
    )
    const document = encoded(dagCbor, { list: [{ files }], note: { text: 'x' } })
    await putAll(repo, [document])
    const { cid } = document
    for (const start of [cid, `/ipfs/${cid}`, `ipfs://${cid}`])
      expect(String(await joined(fs.cat(`${start}/list/0/files//a/./b`)))).toBe('a/b')
    expect(await fs.resolve(`${cid}/note/text`)).toEqual({ cid, remainder: ['note', 'text'] })
    expect(await fs.stat(cid)).toMatchObject({ type: 'other', size: document.bytes.length })
    for (const rest of [
      'list/1',
      'list/length',
      'note/text/0',
      'list/0/files/link/b',
      'list/0/files/a/b/c',
      'list/0/files/a/..',
    ])
      await expect(fs.resolve(`${cid}/${rest}`)).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
    for (const call of [
      joined(fs.cat(files)),
      joined(fs.cat(cid)),
      joined(fs.cat(`${files}/link`)),
      all(fs.ls(`${files}/a/b`)),
      fs.stat(`${cid}/note`),
    ])
      await expect(call).rejects.toMatchObject({ code: 'ERR_WRONG_TYPE' })
    await expect(fs.stat('/ipns/example')).rejects.toThrow(/does not begin with a CID/)
  })

  it('is walked with each directory before its entries', async () => {
    const { fs } = await opened()
    const root = await rootOf(
      fs.addAll([...filesNamed(['a/x', 'a/y/z', 'b']), { path: 'a/empty' }], { wrapWithDirectory: true }),
    )
    expect((await all(fs.walk(root))).map(({ path }) => path)).toEqual([
      '',
      'a',
      'a/empty',
      'a/x',
      'a/y',
      'a/y/z',
      'b',
    ])
  })
})

it('refuses a directory with two entries of one name, and shards that are malformed', async () => {
  const { fs, craft } = await opened()
  const shard = (...entries) => craft({ kind: 'HAMT_SHARD', fanout: 256, links: linksTo(entries) })
  const file = (await fs.add('x')).cid
  let deep = await shard(['00x', file])
  for (let n = 0; n < 8; n++) deep = await shard(['00', deep])
  for (const cid of [
    await craft({
      kind: 'DIRECTORY',
      links: linksTo([
        ['a', file],
        ['a', file],
      ]),
    }),
    await craft({ kind: 'HAMT_SHARD', fanout: 2 ** 30 }),
    await shard(['zzx', file]),
    await shard(['00x', file]),
    await shard(['00', file]),
    await shard(['00', await shard()]),
    deep,
  ])
    await expect(all(fs.ls(cid))).rejects.toMatchObject(INVALID)
})
