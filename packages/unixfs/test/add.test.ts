import { PassThrough, Readable } from 'node:stream'
import { keyOf } from '@stowage/dag/internal'
import fc from 'fast-check'
import { describe, expect, it, vi } from 'vitest'
import { collected, pinsOf, stored } from '../../../testing/dags.js'
import { all } from '../../../testing/data.js'
import { noise } from '../../../testing/trees.js'
import { filesNamed, joined, namesOf, numbered, opened, rootOf } from './repos.js'

const SMALL_CHUNKS = { chunker: 'size-10', maxLinks: 3 }

describe('add', () => {
  it('takes bytes, text, a Blob and streams alike', async () => {
    const { fs } = await opened()
    const text = 'é'.repeat(100)
    const contents = [
      text,
      Buffer.from(text),
      new Blob([text]),
      Readable.from([...text]),
      new Blob([text]).stream(),
    ]
    for (const content of contents) {
      const { cid, size } = await fs.add(content, SMALL_CHUNKS)
      expect([String(await joined(fs.cat(cid))), size]).toEqual([text, 200])
    }
  })

  it('gives one CID however the input is cut, from a buffer that is used again, and reads any range back', async () => {
    const { fs } = await opened()
    const options = fc.record({
      chunker: fc.constantFrom('size-1', 'size-64', 'size-200', 'rabin-16-32-100'),
      layout: fc.constantFrom('balanced', 'trickle', 'flat'),
      maxLinks: fc.integer({ min: 2, max: 5 }),
      rawLeaves: fc.boolean(),
    })
    const numbers = fc.array(fc.nat(700), { minLength: 4, maxLength: 4 })
    const property = fc.asyncProperty(options, numbers, async (options, [size, piece, offset, length]) => {
      const bytes = noise('any', size)
      function* pieces(buffer = Buffer.alloc(piece + 1)) {
        for (let at = 0; at < size; at += buffer.length) yield buffer.subarray(0, bytes.copy(buffer, 0, at))
      }
      const { cid } = await fs.add(pieces(), options)
      expect(cid).toEqual((await fs.add(bytes, { ...options, onlyHash: true })).cid)
      expect(await joined(fs.cat(cid, { offset, length }))).toEqual(bytes.subarray(offset, offset + length))
    })
    await fc.assert(property, { seed: 1, numRuns: 100 })
  })

  it('keeps each block whole in large files, whose buffers are used again', async () => {
    const { repo, fs } = await opened()
    const bytes = noise('large', 3_000_000)
    const { cid } = await fs.add(bytes, { chunker: 'size-40000' })
    expect((await joined(fs.cat(cid))).equals(bytes)).toBe(true)
    expect(await all(repo.verify())).toEqual([])
  })

  it('puts a mode and an mtime on the root alone, 644 too, and leaves no other root behind', async () => {
    const { repo, fs } = await opened()
    const metadata = { mode: 0o644, mtime: { secs: -2, nsecs: 999_000_000 } }
    for (const layout of ['balanced', 'trickle', 'flat']) {
      const { cid } = await fs.add(noise('a', 500), {
        ...SMALL_CHUNKS,
        layout,
        mode: 0o100644,
        mtime: new Date(-1001),
      })
      expect(await fs.stat(cid)).toMatchObject({ ...metadata, size: 500 })
    }
    expect(await collected(repo)).toEqual([])
  })

  it('pins by default, without reading a leaf again', async () => {
    const { repo, fs, store } = await opened()
    const gets = vi.spyOn(store, 'get')
    const { cid } = await fs.add(noise('a', 1000), { chunker: 'size-10', pin: { name: 'mine' } })
    expect(gets).toHaveBeenCalledTimes(1)
    expect(await all(repo.pins.ls())).toEqual([{ cid, type: 'recursive', name: 'mine' }])
    expect(await collected(repo)).toEqual([])
  })

  it("with pin: false leaves its blocks to GC, or to the caller's hold, and with onlyHash stores none", async () => {
    const { repo, fs } = await opened()
    await fs.add('hashed', { onlyHash: true })
    expect(await stored(repo)).toEqual([])
    const hold = repo.hold()
    await fs.add('held', { pin: false, hold })
    await fs.add('loose', { pin: false })
    expect(await collected(repo)).toHaveLength(1)
    hold.release()
    expect(await collected(repo)).toHaveLength(1)
  })

  it('is safe from runs of GC in its midst', async () => {
    const { repo, fs } = await opened()
    const bytes = noise('a', 200)
    async function* slowly() {
      for (let at = 0; at < bytes.length; at += 25) {
        yield bytes.subarray(at, at + 25)
        expect(await collected(repo)).toEqual([])
      }
    }
    expect(await joined(fs.cat((await fs.add(slowly(), SMALL_CHUNKS)).cid))).toEqual(bytes)
  })

  it.each([
    ['its source fails', () => Promise.reject(new Error('no more')), /no more/],
    ['it is aborted', (stop) => stop.abort(), /aborted/],
    ['it passes a quota', () => {}, /left of its limit/],
  ])('leaves no pin and no hold when %s, and stops reading', async (_, interrupt, message) => {
    const { repo, fs } = await opened({ quota: { maxBytes: 100_000 } })
    const stop = new AbortController()
    let isClosed = false
    async function* endless() {
      try {
        for (let n = 0; ; n++) {
          yield noise(`${n}`, 1000)
          if (n === 20) await interrupt(stop)
        }
      } finally {
        isClosed = true
      }
    }
    await expect(fs.add(endless(), { chunker: 'size-1000', signal: stop.signal })).rejects.toThrow(message)
    expect([isClosed, await pinsOf(repo)]).toEqual([true, []])
    await collected(repo)
    expect(await stored(repo)).toEqual([])
  })

  it.each(['add', 'addAll', 'importCar'])(
    '%s ends at an abort while its source has stalled',
    async (call) => {
      const { fs } = await opened()
      const [source, stop] = [new PassThrough(), new AbortController()]
      const result = fs[call](source, { signal: stop.signal })
      setTimeout(() => stop.abort(), 20)
      await expect(call === 'addAll' ? all(result) : result).rejects.toMatchObject({ code: 'ERR_ABORTED' })
      expect(source.destroyed).toBe(true)
    },
  )

  it('makes no pin if one of many roots cannot be pinned, and removes none', async () => {
    const { repo, fs, store } = await opened()
    const { cid } = await fs.add('file-0')
    const lost = keyOf((await fs.add('file-280', { onlyHash: true })).cid)
    const put = store._put.bind(store)
    store._put = (key, ...rest) => (key.equals(lost) ? undefined : put(key, ...rest))
    await expect(all(fs.addAll(filesNamed(numbered(300))))).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG' })
    expect(await pinsOf(repo)).toEqual([`${cid} recursive`])
  })

  it('reads no further ahead of a slow store than its bound', async () => {
    const { repo, fs } = await opened()
    const store = {}
    const stalled = new Promise((_, fail) => Object.assign(store, { fail }))
    const puts = vi.spyOn(repo.blocks, 'put').mockReturnValue(stalled)
    function* endless(piece = new Uint8Array(2 ** 20)) {
      for (;;) yield piece
    }
    const adding = fs.add(endless(), { profile: 'unixfs-v1-2025' })
    await vi.waitFor(() => expect(puts.mock.calls.length).toBeGreaterThan(64), { timeout: 30_000 })
    await new Promise((resolve) => setTimeout(resolve, 100))
    expect(puts.mock.calls.length).toBeLessThanOrEqual(65)
    store.fail(new Error('stalled'))
    await expect(adding).rejects.toThrow('stalled')
  })

  it.each([
    [{ chunker: 'fastcdc' }, /size-BYTES, buzhash, rabin/],
    [{ inline: true, inlineLimit: 129 }, /inlineLimit is at most 128/],
    [{ shardFanout: 12 }, /shardFanout is one of 8, 16/],
    [{ chunker: 'size-0' }, /size-BYTES/],
    [{ chunker: 'size-3000000' }, /at most 2096896/],
    [{ chunker: 'rabin-100-50-200' }, /rabin-MIN-AVERAGE-MAX/],
    [{ layout: 'constructor' }, /balanced, trickle, flat/],
    [{ profile: 'v2' }, /unixfs-v0-2015, unixfs-v1-2025/],
    [{ cidVersion: 0, hash: 'sha2-512' }, /Use version 1/],
    [{ maxLinks: 1 }, /from 2/],
    [{ mode: '644' }, /mode/],
    [{ mtime: 5 }, /valid Date/],
    [{ mtime: { secs: 1, nsecs: 1e9 } }, /below 1e9/],
    [{ pin: { name: 5 } }, /name/],
    [{ rawleaves: true }, /no "rawleaves"/],
  ])('refuses %j before it stores anything', async (options, message) => {
    const { repo, fs } = await opened()
    await expect(fs.add('a', options)).rejects.toThrow(message)
    expect(await stored(repo)).toEqual([])
  })

  it.each([[undefined], [null], [5], [{}], [[1, 2]]])('refuses the content %j', async (content) => {
    await expect((await opened()).fs.add(content)).rejects.toThrow(/Content is a Uint8Array/)
  })

  it('takes an ArrayBuffer as content, and tells how to make an entry of a file', async () => {
    const { fs } = await opened()
    expect(await fs.add(Uint8Array.of(104, 105).buffer)).toEqual(await fs.add('hi'))
    await expect(all(fs.addAll([new Blob(['hi'])]))).rejects.toThrow(/path: file.name/)
  })

  it('refuses a flat file whose root no node could fetch', async () => {
    const { fs } = await opened()
    const options = { chunker: 'size-1', layout: 'flat', onlyHash: true }
    await expect(fs.add(new Uint8Array(50_000), options)).rejects.toMatchObject({
      code: 'ERR_LIMIT_EXCEEDED',
    })
  })
})

describe('addAll', () => {
  const summary = (results) => results.map(({ path, type }) => `${path} ${type}`)

  it('takes entries in any order, yields each when it can be read, and pins each root', async () => {
    const { repo, fs } = await opened()
    const entries = [
      { path: 'a/b/x', content: 'x' },
      { path: 'lone', content: 'y' },
      { path: './a//link', target: 'b' },
      { path: 'a/b', mode: 0o700 },
    ]
    const [results, progress] = [[], []]
    for await (const added of fs.addAll(entries, { onProgress: (step) => progress.push(step) })) {
      expect(await fs.stat(added.cid)).toMatchObject({
        type: added.type,
        size: added.size,
        dagSize: added.dagSize,
      })
      results.push(added)
    }
    expect(summary(results)).toEqual([
      'a/b/x file',
      'a/link symlink',
      'a/b directory',
      'a directory',
      'lone file',
    ])
    expect(await pinsOf(repo)).toEqual(
      results
        .slice(-2)
        .map(({ cid }) => `${cid} recursive`)
        .sort(),
    )
    expect((await fs.stat(results[2].cid)).mode).toBe(0o700)
    expect(progress).toEqual([
      { path: 'a/b/x', bytes: 1 },
      { path: 'lone', bytes: 2 },
    ])
  })

  it('wraps only when asked, and names a file without a path by its CID', async () => {
    const { fs } = await opened()
    const results = await all(
      fs.addAll([{ content: 'x' }, { path: 'y', content: 'y' }], { wrapWithDirectory: true }),
    )
    expect(summary(results)).toEqual([`${results[0].cid} file`, 'y file', ' directory'])
    expect(await namesOf(fs.ls(results[2].cid))).toEqual([String(results[0].cid), 'y'])
  })

  it.each([
    [['x', 'x'], 'file'],
    [['x', 'x/y'], 'directory'],
    [['x/y', 'x'], 'file'],
  ])('refuses the paths %j unless it may overwrite', async (paths, type) => {
    const { repo, fs } = await opened()
    const entries = paths.map((path, at) => ({ path, content: `${at}` }))
    await expect(all(fs.addAll(entries, { wrapWithDirectory: true }))).rejects.toMatchObject({
      code: 'ERR_PATH_CONFLICT',
    })
    expect(await pinsOf(repo)).toEqual([])
    const root = await rootOf(fs.addAll(entries, { wrapWithDirectory: true, overwrite: true }))
    expect((await fs.stat(`${root}/x`)).type).toBe(type)
    expect(String(await joined(fs.cat(`${root}/${paths[1]}`)))).toBe('1')
  })

  it.each([
    [{ path: '../x', content: '' }, /"\.\."/],
    [{ path: 'a\0', content: '' }, /NUL/],
    [{ path: 'a', contents: '' }, /no "contents"/],
    [{ path: 'a', content: '', target: 'b' }, /no content/],
    [{}, /needs a path/],
    [{ path: 'a/'.repeat(1025) }, /1024 levels/],
  ])('refuses a bad entry, case %#', async (entry, message) => {
    await expect(all((await opened()).fs.addAll([entry]))).rejects.toThrow(message)
  })

  it('takes the deepest path that it allows, and walks it', async () => {
    const { fs } = await opened()
    const root = await rootOf(
      fs.addAll([{ path: 'a/'.repeat(1024), content: 'x' }], { wrapWithDirectory: true }),
    )
    expect(await all(fs.walk(root))).toHaveLength(1025)
  })

  it('holds and pins nothing once its loop is left', async () => {
    const { repo, fs } = await opened()
    for await (const _ of fs.addAll(filesNamed(numbered(3000)), { wrapWithDirectory: true })) break
    await collected(repo)
    expect(await stored(repo)).toEqual([])
  })
})

it('pins what it adds without reading or hashing the leaves again', async () => {
  const { fs, store } = await opened()
  const get = vi.spyOn(store, 'get')
  // A put cannot check this hash at once, so only the add's own word spares the reads.
  await fs.add(numbered(500).join(), { hash: 'sha2-512', rawLeaves: false, chunker: 'size-100' })
  expect(get.mock.calls.length).toBe(1)
})
