import { decode } from 'cborg'
import fc from 'fast-check'
import { base64url } from 'multiformats/bases/base64'
import { CID } from 'multiformats/cid'
import { identity } from 'multiformats/hashes/identity'
import { describe, expect, it } from 'vitest'
import { collected, folder, hashesOf, pinsOf, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, errorOf, key } from '../../../testing/data.js'
import { fromSegment, toSegment } from '../src/pins/segment.js'
import { watched } from './repos.js'

const files = (count) => Array.from({ length: count }, (_, n) => block(`file ${n}`))
const cidsOf = (items) => items.map(({ cid }) => cid)

describe('pins.addMany', () => {
  it('pins DAGs that are too large for one walk together, up to the first that is broken', async () => {
    const { repo } = await watched()
    const [shared, own] = [tree('shared', 1000), files(120)]
    const roots = own.map((file) => folder(shared.root, file))
    await putAll(repo, [...shared.blocks, ...own.toSpliced(110, 1), ...roots])
    const pins = []
    const pinning = async () => {
      for await (const pin of repo.pins.addMany(cidsOf(roots))) pins.push(pin)
    }
    expect(await errorOf(pinning())).toMatchObject({ root: roots[110].cid, cid: own[110].cid })
    expect(cidsOf(pins)).toEqual(cidsOf(roots.slice(0, 110)))
    for (const { cid } of roots.slice(0, 109)) await repo.pins.rm(cid)
    for (const { cid } of [own[109], shared.files[0], shared.files[999]])
      expect(await repo.pins.isPinned(cid)).toBe(true)
  })

  it('yields a pin for each CID in order, and each keeps its own DAG alone', async () => {
    const { repo } = await watched()
    const [loose, shared, trees] = [files(700), block('shared'), [tree('a'), tree('b')]]
    const folders = [folder(shared, loose[0]), folder(shared)]
    await putAll(repo, [...loose, shared, ...folders, ...trees.flatMap(({ blocks }) => blocks)])
    const cids = cidsOf([folders[0], trees[0], ...loose, trees[1], folders[1]])

    const pins = await all(repo.pins.addMany(cids, { name: 'many', metadata: { n: 1 } }))
    expect(pins).toEqual(cids.map((cid) => ({ cid, type: 'recursive', name: 'many', metadata: { n: 1 } })))
    expect(await collected(repo)).toEqual([])
    for (const cid of cids.slice(0, -1)) await repo.pins.rm(cid)
    expect(await repo.pins.isPinned(shared.cid)).toBe(true)
    expect(await repo.pins.isPinned(loose[0].cid)).toBe(false)
    await collected(repo)
    expect(await stored(repo)).toEqual(hashesOf([shared, folders[1]]))
  })

  it('writes each record with its own CID, whatever its length', async () => {
    const { repo } = await watched()
    const cids = [1, 1, 19, 20, 20, 300, 300].map((length, n) =>
      CID.createV1(0x55, identity.digest(new Uint8Array(length).fill(n))),
    )
    await all(repo.pins.addMany(cids, { name: 'n', recursive: false }))
    const records = (await all(repo.datastore.query({ under: key('/pins/pin') }))).map(({ value }) =>
      decode(value),
    )
    expect(records).toHaveLength(cids.length)
    for (const cid of cids) expect(records).toContainEqual({ cid: cid.bytes, mode: 1, name: 'n' })
  })

  it('makes one pin of a CID that comes again, and weakens none', async () => {
    const { repo } = await watched()
    const [a, b] = files(2)
    await putAll(repo, [a, b])
    await repo.pins.add(b.cid, { name: 'old' })
    const cids = Array.from({ length: 600 }, (_, n) => [a.cid, b.cid, CID.parse(String(a.cid))][n % 3])
    const pins = await all(repo.pins.addMany(cids, { recursive: false }))
    expect(pins.map(({ type }) => type)).toEqual(cids.map((cid) => (cid === b.cid ? 'recursive' : 'direct')))
    expect(await pinsOf(repo)).toEqual([`${a.cid} direct`, `${b.cid} recursive`].sort())
  })

  it('pins those before the first broken DAG, and names that one', async () => {
    const { repo } = await watched()
    const [good, missing] = [tree('a'), block('missing')]
    const broken = folder(missing)
    await putAll(repo, [...good.blocks, broken])
    const seen = []
    const loop = async () => {
      for await (const { cid } of repo.pins.addMany([good.cid, broken.cid, block('absent').cid]))
        seen.push(cid)
    }
    expect(await errorOf(loop())).toMatchObject({
      name: 'BrokenDagError',
      message: expect.stringMatching(`${broken.cid}.*${missing.cid}`),
    })
    expect(seen).toEqual([good.cid])
    expect(await pinsOf(repo)).toEqual([`${good.cid} recursive`])
    expect(await collected(repo)).toHaveLength(1)
  })

  it('serves a source that waits for its pins, and ends at an abort while that stalls', async () => {
    const { repo } = await watched()
    const [a] = files(1)
    await putAll(repo, [a])
    const stop = new AbortController()
    async function* source() {
      yield a.cid
      await new Promise(() => {})
    }
    const pins = repo.pins.addMany(source(), { signal: stop.signal })[Symbol.asyncIterator]()
    expect((await pins.next()).value.cid).toEqual(a.cid)
    const next = pins.next()
    stop.abort()
    await expect(next).rejects.toMatchObject({ name: 'AbortError' })
  })

  it('reads a bounded way ahead, and stops when the repo closes', async () => {
    const { repo } = await watched()
    let read = 0
    function* endless() {
      for (;;) yield CID.createV1(0x55, identity.digest(bytes(String(read++))))
    }
    const pins = repo.pins.addMany(endless())[Symbol.asyncIterator]()
    await pins.next()
    expect(read).toBeLessThanOrEqual(2000)
    await repo.close()
    await expect(all(pins)).rejects.toMatchObject({ code: 'ERR_NOT_OPEN' })
  })

  it.each([
    [block('a').cid, /iterable/],
    [['bafkqaaa'], /CID.parse/],
  ])('refuses what is no list of CIDs, case %#', async (cids, message) => {
    const { repo } = await watched()
    await expect(all(repo.pins.addMany(cids))).rejects.toThrow(message)
  })
})

it("spells an index's segments as multibase does", () => {
  const values = fc.oneof(
    fc.uint8Array({ maxLength: 200, size: 'max' }),
    fc.string({ unit: 'binary', maxLength: 140, size: 'max' }),
  )
  fc.assert(
    fc.property(values, (value) => {
      expect(toSegment(value)).toBe(base64url.encode(typeof value === 'string' ? bytes(value) : value))
    }),
    { seed: 1, numRuns: 500 },
  )
})

it("reads an index's segments as multibase does, and refuses what it refuses", () => {
  const outcome = (decode, segment) => {
    try {
      return decode(segment)
    } catch (error) {
      return error.message
    }
  }
  fc.assert(
    fc.property(fc.stringMatching(/^u?[\w-]{0,12}[AQ=+é]?$/), (segment) => {
      expect(outcome(fromSegment, segment)).toEqual(outcome((text) => base64url.decode(text), segment))
    }),
    { seed: 1, numRuns: 500 },
  )
})
