import * as dagCbor from '@ipld/dag-cbor'
import { unixfs } from '@stowage/unixfs'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { describe, expect, it } from 'vitest'
import {
  cbor,
  collected,
  encoded,
  folder,
  hashesOf,
  inline,
  json,
  leaves,
  pinsOf,
  putAll,
  stored,
  tree,
} from '../../../testing/dags.js'
import { all, block, bytes, errorOf, gate } from '../../../testing/data.js'
import { beginCar, faultyGateway } from '../../../testing/faulty-gateway.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { fetchDag } from '../src/index.js'
import { blocksIn, blocksSentBy, inMemory, onDisk, site, without } from './fetch-aids.js'

const from = (...gateways) => ({ from: gateways.map(({ url }) => url) })
const sizeOf = (blocks) => blocks.reduce((sum, { bytes }) => sum + bytes.length, 0)

describe('fetchDag', () => {
  it.each(['flatfs', 'pack'])('stores and pins a DAG on %s, and then asks for nothing', async (blocks) => {
    const [repo, dag, seen] = [await onDisk({ blocks }), site(4, 10), []]
    const source = await faultyGateway(dag.blocks)
    const options = { ...from(source), pin: { name: 'site' }, onProgress: (one) => seen.push(one) }
    const total = { blocks: 45, bytes: sizeOf(dag.blocks) }
    expect(await fetchDag(repo, dag.cid, options)).toEqual({ cid: dag.cid, ...total })
    expect(seen.at(-1)).toEqual({ ...total, source: source.url })
    expect(await stored(repo)).toEqual(hashesOf(dag.blocks))
    expect(await all(repo.pins.ls())).toMatchObject([{ cid: dag.cid, type: 'recursive', name: 'site' }])
    expect(await fetchDag(repo, dag.cid, options)).toMatchObject({ blocks: 0 })
    expect(source.asked.map(({ format }) => format)).toEqual(['raw', 'car'])
  })

  it('follows every codec, identity CIDs, and the same bytes under two codecs', async () => {
    const [a, b, c] = leaves(3)
    const [inner, list] = [folder(a), json(b)]
    const root = cbor({ cid: CID.createV1(0x55, inner.cid.multihash) }, inner, list, inline(cbor(c)))
    const [repo, blocks] = [await inMemory(), [root, inner, list, a, b, c]]
    await fetchDag(repo, root.cid, from(await faultyGateway(blocks)))
    expect(await stored(repo)).toEqual(hashesOf(blocks))
  })

  it.each([
    ['an unknown codec', (leaf) => CID.createV1(0x300001, leaf.cid.multihash), /codec 0x300001 is unknown/],
    ['a short hash', () => CID.createV1(0x55, create(0x12, Uint8Array.of(1))), /hash has 1 bytes/],
  ])('refuses a DAG with %s, even without a pin', async (_, cidOf, message) => {
    const leaf = block('leaf')
    const root = cbor({ cid: cidOf(leaf) })
    const source = await faultyGateway([root, leaf])
    const error = await errorOf(fetchDag(await inMemory(), root.cid, { ...from(source), pin: false }))
    expect(error).toMatchObject({ code: 'ERR_BROKEN_DAG', message: expect.stringMatching(message) })
  })

  it.each(thinned(upTo(60), 10))(
    'ends with just the DAG from shuffled, repeated and partial sources (%i)',
    async (seed) => {
      const random = seededRandom(seed)
      const pick = (items) => items[Math.floor(random() * items.length)]
      const blocks = leaves(60, `leaf ${seed}`)
      for (let n = 0; n < 40; n++)
        blocks.push(pick([folder, cbor, json])(block(`own ${n}`), ...upTo(4).map(() => pick(blocks))))
      const root = cbor(...blocks)
      const whole = [root, ...blocks, ...upTo(40).map((_, n) => block(`own ${n}`))]
      const shares = whole.map((one) => ({ one, place: pick(['repo', 'a', 'a', 'b', 'b']) }))
      const share = (wanted) => shares.flatMap(({ one, place }) => (place === wanted ? one : []))
      async function shuffling({ format, blocks, response }) {
        if (format !== 'car' || blocks.length === 0) return false
        const sent = [...blocks, ...blocks, ...leaves(3, 'junk')].map((one) => [random(), one])
        await beginCar(
          response,
          sent.sort(([a], [b]) => a - b).map(([, one]) => one),
        )
        return response.end()
      }
      const repo = await inMemory()
      await putAll(repo, share('repo'))
      const sources = [await faultyGateway(share('a'), shuffling), await faultyGateway(share('b'), shuffling)]
      expect((await fetchDag(repo, root.cid, from(...sources))).blocks).toBe(
        whole.length - share('repo').length,
      )
      expect(await stored(repo)).toEqual(hashesOf(whole))
    },
  )

  it('takes a CAR in reverse order in one request', async () => {
    const [repo, dag] = [await inMemory(), site(5, 20)]
    const source = await faultyGateway(
      dag.blocks,
      ({ format, blocks, response }) =>
        format === 'car' && beginCar(response, blocks.toReversed()).then(() => response.end()),
    )
    await fetchDag(repo, dag.cid, from(source))
    expect(source.asked).toHaveLength(2)
  })

  it.each([
    [{}, /URL of at least one gateway/],
    [{ from: 'http://127.0.0.1:9' }, /is a list/],
    [{ from: ['ftp://user:secret@127.0.0.1'] }, /The one given is not\.$/],
    [{ from: ['http://127.0.0.1:9', '127.0.0.1:9'] }, /such as http:.* Number 2 of the 2 given is not\.$/],
    [{ from: ['http://127.0.0.1:9/ipfs/'] }, /without \/ipfs\/CID or \/ipfs,/],
    [{ from: [`http://user:secret@127.0.0.1/ipfs/${block('a').cid}`] }, /without \/ipfs\/CID/],
    [{ from: ['http://127.0.0.1:9'], headers: { a: 'secret\nb' } }, /HTTP does not allow/],
    [{ from: ['http://127.0.0.1:9'], maxBytes: -1 }, /maxBytes is a whole number/],
    [{ from: ['http://127.0.0.1:9'], pin: 'yes' }, /pin is true, false or/],
  ])('refuses the options %j before any request', async (options, message) => {
    const fetch = () => expect.unreachable()
    const error = await errorOf(fetchDag(await inMemory(), block('a').cid, { ...options, fetch }))
    expect(error).toMatchObject({ code: 'ERR_INVALID_PARAMETERS', message: expect.stringMatching(message) })
    expect(error.stack).not.toContain('secret')
  })
})

describe('a path', () => {
  it('leads through a sharded directory, and only its end is pinned', async () => {
    const [origin, repo] = [await inMemory(), await inMemory()]
    const entries = upTo(600).map((_, n) => ({ path: `top/many/é ${n}/file`, content: `file ${n}` }))
    const top = (await all(unixfs(origin).addAll(entries, { shardThreshold: 1000 }))).at(-1).cid
    const path = `/ipfs/${top}/many/é 7`
    const { cid, blocks } = await fetchDag(repo, path, from(await faultyGateway(await blocksIn(origin))))
    expect(cid).toEqual((await unixfs(origin).resolve(path)).cid)
    expect(blocks).toBeLessThan(8)
    expect(await all(unixfs(repo).cat(`${path}/file`))).toEqual([bytes('file 7')])
    expect(await pinsOf(repo)).toEqual([`${cid} recursive`])
  })

  it('leads through dag-cbor, and has to end at a link', async () => {
    const [repo, dag, other] = [await inMemory(), tree('a'), block('other')]
    const root = encoded(dagCbor, { list: [other.cid, dag.cid], text: 'x' })
    const options = from(await faultyGateway([root, other, ...dag.blocks]))
    expect((await fetchDag(repo, `${root.cid}/list/1`, options)).cid).toEqual(dag.cid)
    expect(await stored(repo)).toEqual(hashesOf([root, ...dag.blocks]))
    await expect(fetchDag(repo, `${root.cid}/text`, options)).rejects.toMatchObject({
      code: 'ERR_WRONG_TYPE',
    })
    await expect(fetchDag(repo, `${root.cid}/no`, options)).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
  })

  it('is not led astray by a damaged block in the repo', async () => {
    const [repo, dag, other] = [await inMemory(), tree('a'), tree('b')]
    await repo.blocks.put(dag.cid, other.root.bytes)
    const source = await faultyGateway([...dag.blocks, ...other.blocks])
    expect((await fetchDag(repo, `${dag.cid}/000000`, from(source))).cid).toEqual(dag.inner.cid)
  })
})

describe('what the repo has', () => {
  it('is not asked for again when little is missing', async () => {
    const [repo, dag] = [await inMemory(), site(20, 100, 1024)]
    await putAll(repo, without(dag.blocks, dag.files[5], dag.files[1500], dag.nodes[9]))
    const source = await faultyGateway(dag.blocks)
    await fetchDag(repo, dag.cid, from(source))
    expect(blocksSentBy(source)).toBe(3)
  })

  it.each([
    ['one folder', () => site(1, 20_000)],
    ['a folder each', () => site(2000, 1)],
  ])('comes again in one CAR when it is only the folders, with the files in %s', async (_, make) => {
    const [repo, dag] = [await inMemory(), make()]
    await putAll(repo, [dag.root, ...dag.nodes])
    const source = await faultyGateway(dag.blocks)
    await fetchDag(repo, dag.cid, from(source))
    expect(source.asked).toHaveLength(1)
  })

  it('makes it leave the CAR of a new version, in which every folder has changed', async () => {
    const [repo, old] = [await inMemory(), site(20, 10, 64 * 1024)]
    await putAll(repo, old.blocks)
    const added = leaves(20, 'new')
    const nodes = added.map((file, n) => folder(...old.files.slice(10 * n, 10 * n + 10), file))
    const root = folder(...nodes)
    const source = await faultyGateway([root, ...nodes, ...added, ...old.files])
    let received = 0
    async function counting(url, init) {
      const response = await fetch(url, init)
      const transform = (piece, out) => {
        received += piece.length
        out.enqueue(piece)
      }
      return new Response(response.body.pipeThrough(new TransformStream({ transform })), response)
    }
    expect((await fetchDag(repo, root.cid, { ...from(source), fetch: counting })).blocks).toBe(41)
    expect(received).toBeLessThan(sizeOf(old.blocks) / 3)
  })

  it('is replaced where it is seen to be damaged', async () => {
    const [repo, dag] = [await onDisk(), site(2, 3)]
    await putAll(repo, [
      dag.root,
      { cid: dag.nodes[0].cid, bytes: bytes('x') },
      { cid: dag.files[4].cid, bytes: bytes('y') },
    ])
    await fetchDag(repo, dag.cid, from(await faultyGateway(dag.blocks)))
    expect(await all(repo.verify())).toEqual([])
  })

  it('includes the blocks of a call that was aborted', async () => {
    const [repo, dag, stop] = [await inMemory(), site(10, 100, 1024), new AbortController()]
    const slow = await faultyGateway(
      dag.blocks,
      ({ format, blocks, response }) =>
        format === 'car' && beginCar(response, blocks.slice(0, 910)).then(() => true),
    )
    const onProgress = ({ blocks }) => blocks === 910 && stop.abort()
    const error = await errorOf(fetchDag(repo, dag.cid, { ...from(slow), signal: stop.signal, onProgress }))
    expect([error.code, await pinsOf(repo)]).toEqual(['ERR_ABORTED', []])
    const source = await faultyGateway(dag.blocks)
    expect((await fetchDag(repo, dag.cid, from(source))).blocks).toBe(101)
    expect([source.asked.length, blocksSentBy(source)]).toEqual([2, 102])
  })
})

describe('GC', () => {
  it.each([false, true])('takes neither old nor new blocks during a fetch (shared: %s)', async (shared) => {
    const owner = await onDisk({ shared })
    const [repo, dag, garbage] = [
      shared ? await onDisk({ shared, path: owner.path }) : owner,
      site(2, 2, 20_000),
      block('x'),
    ]
    const [last, reached, freed] = [dag.files[3], gate(), gate()]
    await putAll(repo, [garbage, dag.nodes[0], ...dag.files.slice(0, 3)])
    const source = await faultyGateway(dag.blocks, ({ cid }) => {
      if (cid.equals(last.cid)) return reached.open() ?? freed.opened
    })
    const fetching = fetchDag(repo, dag.cid, from(source))
    await reached.opened
    expect(await collected(owner)).toEqual(hashesOf([garbage]))
    freed.open()
    await fetching
    expect(await stored(repo)).toEqual(hashesOf(dag.blocks))
  })

  it("cannot be kept off by another repo's hold, which is refused", async () => {
    const [repo, other, dag] = [await inMemory(), await inMemory(), tree('a')]
    await putAll(repo, dag.blocks)
    const options = { ...from(await faultyGateway([])), pin: false, hold: other.hold() }
    await expect(fetchDag(repo, dag.cid, options)).rejects.toThrow(/takes what this repo's hold\(\) gave/)
  })

  it("leaves an unpinned DAG for as long as the caller's hold lasts", async () => {
    const [repo, dag] = [await inMemory(), site(2, 3)]
    await putAll(repo, dag.files.slice(0, 4))
    const [hold, source] = [repo.hold(), await faultyGateway(dag.blocks)]
    await fetchDag(repo, dag.cid, { ...from(source), pin: false, hold })
    expect(await collected(repo)).toEqual([])
    hold.release()
    await fetchDag(repo, dag.cid, { ...from(source), pin: false })
    expect(await collected(repo)).toEqual(hashesOf(dag.blocks))
  })
})

describe('a limit', () => {
  it('of bytes counts only new blocks, and is never passed', async () => {
    const [repo, dag] = [await inMemory(), site(3, 10, 1000)]
    const options = from(await faultyGateway(dag.blocks))
    const error = await errorOf(fetchDag(repo, dag.cid, { ...options, maxBytes: 12_000 }))
    expect(error).toMatchObject({
      code: 'ERR_LIMIT_EXCEEDED',
      message: expect.stringMatching(/12 kB.*maxBytes/),
    })
    const had = sizeOf(await blocksIn(repo))
    expect([had > 10_000 && had <= 12_000, await pinsOf(repo)]).toEqual([true, []])
    await fetchDag(repo, dag.cid, { ...options, maxBytes: sizeOf(dag.blocks) - had })
  })

  it('of bytes counts a block once, under however many CIDs it is linked', async () => {
    const [repo, inner] = [await onDisk(), folder()]
    const root = cbor(inner, { cid: CID.createV1(0x55, inner.cid.multihash) })
    const source = await faultyGateway(
      [root, inner],
      ({ format, response }) => format === 'car' && response.writeHead(406).end(),
    )
    const options = { ...from(source), maxBytes: sizeOf([root, inner]) }
    expect(await fetchDag(repo, root.cid, options)).toMatchObject({ blocks: 2 })
  })

  it("of the repo's ends the call, and is not blamed on the source", async () => {
    const [repo, dag] = [await onDisk({ quota: { maxBytes: 500_000 } }), site(2, 10, 100_000)]
    const sources = [await faultyGateway(dag.blocks), await faultyGateway(dag.blocks)]
    expect((await errorOf(fetchDag(repo, dag.cid, from(...sources)))).code).toBe('ERR_QUOTA_EXCEEDED')
    expect([sources[1].asked, await pinsOf(repo)]).toEqual([[], []])
  })

  it("on a block's size can be raised", async () => {
    const [repo, large] = [await inMemory(), block(new Uint8Array(2 ** 21 + 1))]
    const root = folder(large, block('small'))
    const options = from(await faultyGateway([root, large, block('small')]))
    await expect(fetchDag(repo, root.cid, options)).rejects.toThrow(/sent a block of more than 2\.1 MB/)
    await fetchDag(repo, root.cid, { ...options, maxBlockSize: 2 ** 22 })
  })
})
