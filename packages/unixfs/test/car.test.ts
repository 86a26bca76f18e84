import { CarReader } from '@ipld/car'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { describe, expect, it } from 'vitest'
import {
  carOf,
  cbor,
  collected,
  encoded,
  folder,
  hashesOf,
  inline,
  leaves,
  pinsOf,
  putAll,
  stored,
  tree,
} from '../../../testing/dags.js'
import { all, block, bytes } from '../../../testing/data.js'
import { joined, opened } from './repos.js'

function asV2(car) {
  const header = Buffer.alloc(40)
  header.writeBigUInt64LE(51n, 16)
  header.writeBigUInt64LE(BigInt(car.length), 24)
  return Buffer.concat([Buffer.from('0aa16776657273696f6e02', 'hex'), header, car])
}

async function expectRefusal(car, error, options) {
  const { repo, fs } = await opened()
  await expect(fs.importCar(car, options)).rejects.toMatchObject(error)
  expect(await pinsOf(repo)).toEqual([])
  await collected(repo)
  expect(await stored(repo)).toEqual([])
}

const dag = tree('a')

describe('importCar', () => {
  it('that fails leaves alone a pin that another caller makes of one of its roots', async () => {
    const { repo, fs } = await opened()
    await putAll(repo, dag.blocks)
    const car = await carOf([dag, tree('missing')], dag.blocks)
    const pinning = []
    const onProgress = ({ blocks }) =>
      blocks === dag.blocks.length &&
      pinning.push(new Promise(setImmediate).then(() => repo.pins.add(dag.cid)))
    await expect(fs.importCar(car, { onProgress })).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG' })
    await Promise.all(pinning)
    expect(await pinsOf(repo)).toEqual([`${dag.cid} recursive`])
  })

  it('that fails leaves the pins that its roots had as they were', async () => {
    const { repo, fs } = await opened()
    await putAll(repo, dag.blocks)
    const before = await repo.pins.add(dag.cid, { recursive: false, name: 'mine' })
    const car = await carOf([dag, tree('missing')], dag.blocks)
    await expect(fs.importCar(car, { pin: { name: 'imported' } })).rejects.toMatchObject({
      code: 'ERR_BROKEN_DAG',
    })
    expect(await all(repo.pins.ls())).toEqual([before])
  })

  it('holds the blocks that its roots lead to, also those that the repo had, and those of an unknown codec', async () => {
    const { repo, fs } = await opened()
    const unknown = encoded({ code: 0x300001, encode: bytes }, 'unknown')
    await putAll(repo, dag.blocks.slice(1))
    await fs.importCar(await carOf([unknown, dag], [unknown, dag.root]), { pin: false, hold: repo.hold() })
    expect(await collected(repo)).toEqual([])
  })

  it('stores the blocks and pins every root, beside a GC, from a buffer that is used again', async () => {
    const { repo, fs } = await opened()
    const other = tree('b')
    const blocks = [...dag.blocks, ...other.blocks]
    const car = await carOf([dag, other], blocks)
    async function* slowly(buffer = Buffer.alloc(7)) {
      for (let at = 0; at < car.length; at += 7) {
        yield buffer.subarray(0, car.copy(buffer, 0, at))
        await collected(repo)
      }
    }
    const size = blocks.reduce((sum, { bytes }) => sum + bytes.length, 0)
    expect(await fs.importCar(slowly())).toEqual({ roots: [dag.cid, other.cid], blocks: 10, bytes: size })
    expect(await collected(repo)).toEqual([])
    expect(await stored(repo)).toEqual(hashesOf(blocks))
  })

  it.each([1, 2])('refuses a CARv%i that is cut at any byte, and leaves no pin', async (version) => {
    const { repo, fs } = await opened()
    const v1 = await carOf([dag], dag.blocks)
    const car = version === 1 ? v1 : asV2(v1)
    const codes = new Set()
    for (let length = 0; length < car.length; length++)
      codes.add(await fs.importCar(car.subarray(0, length)).catch(({ code }) => code))
    expect([...codes]).toEqual(version === 1 ? ['ERR_INVALID_CAR', 'ERR_BROKEN_DAG'] : ['ERR_INVALID_CAR'])
    expect(await pinsOf(repo)).toEqual([])
    expect((await fs.importCar(car)).blocks).toBe(5)
  })

  it('pins no root if one is incomplete, and takes such a CAR with pin: false', async () => {
    const car = await carOf([dag, tree('b')], [...dag.blocks, tree('b').root])
    await expectRefusal(car, { code: 'ERR_BROKEN_DAG', cid: tree('b').inner.cid })
    expect((await (await opened()).fs.importCar(car, { pin: false })).blocks).toBe(6)
  })

  it('refuses a block that is not that of its CID, or that it cannot check', async () => {
    const { cid } = block('abc')
    await expectRefusal(await carOf([{ cid }], [{ cid, bytes: bytes('xyz') }]), { code: 'ERR_DAMAGED_BLOCK' })
    const short = { cid: CID.parse('bafkreaa'), bytes: bytes('anything') }
    await expectRefusal(await carOf([short], [short]), { code: 'ERR_NOT_SUPPORTED' })
    const unknown = { cid: CID.createV1(0x55, create(0x20, new Uint8Array(32))), bytes: bytes('xyz') }
    await expectRefusal(await carOf([unknown], [unknown]), { code: 'ERR_NOT_SUPPORTED' })
  })

  it('refuses a block past its limit without waiting for the bytes', async () => {
    const big = block(new Uint8Array(2 ** 21 + 1))
    const car = await carOf([big], [big])
    function* start() {
      yield car.subarray(0, 200)
      expect.unreachable()
    }
    const padded = asV2(car.subarray(0, 100))
    padded.writeBigUInt64LE(2n ** 40n, 27)
    await expectRefusal(padded, { code: 'ERR_LIMIT_EXCEEDED' })
    await expectRefusal(start(), { code: 'ERR_LIMIT_EXCEEDED' })
    expect((await (await opened()).fs.importCar(car, { maxBlockSize: 2 ** 22 })).blocks).toBe(1)
  })

  it.each([1025, 200_000])('refuses values that are nested %i deep', async (depth) => {
    const nested = encoded({
      code: 0x71,
      encode: () => Uint8Array.from({ length: depth + 1 }, (_, at) => (at < depth ? 0x81 : 0)),
    })
    await expectRefusal(await carOf([nested], [nested]), {
      message: expect.stringContaining('nested more than 1024 deep'),
    })
  })

  it('refuses what is no CAR, and passes on the failure of its source', async () => {
    await expectRefusal(
      Buffer.from('not a CAR, but long enough to hold the header that its first byte promises'.repeat(3)),
      { code: 'ERR_INVALID_CAR' },
    )
    await expectRefusal('site.car', { message: expect.stringContaining('not its path') })
    const failure = new Error('connection lost')
    await expectRefusal(new ReadableStream({ pull: (stream) => stream.error(failure) }), failure)
  })
})

describe('exportCar', () => {
  it('writes each stored block once, depth first', async () => {
    const { repo, fs } = await opened()
    const [a, b, c] = leaves(3)
    const inner = folder(a, b)
    const root = cbor(inner, a, inline(folder(c)), inner)
    await putAll(repo, [root, inner, a, b, c, block('other')])
    const reader = await CarReader.fromBytes(await joined(fs.exportCar(root.cid)))
    expect((await reader.getRoots()).map(String)).toEqual([String(root.cid)])
    expect((await all(reader.cids())).map(String)).toEqual(
      [root, inner, a, b, c].map(({ cid }) => String(cid)),
    )
  })

  it('takes a chain of 5,000 blocks there and back', async () => {
    const chain = [block('end')]
    while (chain.length < 5000) chain.push(cbor(chain.at(-1)))
    const [from, to] = [await opened(), await opened()]
    await putAll(from.repo, chain)
    expect((await to.fs.importCar(from.fs.exportCar(chain.at(-1).cid))).blocks).toBe(5000)
  })

  it('reads a small bound ahead, and names a missing block', async () => {
    const { repo, fs, reads } = await opened()
    const wide = tree('wide', 1000)
    await putAll(repo, wide.blocks.slice(0, -1))
    let pieces = 0
    for await (const _ of fs.exportCar(wide.cid)) if (++pieces === 10) break
    expect(reads.calls.length).toBeLessThan(20)
    await expect(joined(fs.exportCar(wide.cid))).rejects.toMatchObject({
      code: 'ERR_BROKEN_DAG',
      cid: wide.files.at(-1).cid,
    })
  })

  const read = async (car) => {
    const reader = await CarReader.fromBytes(await joined(car))
    return { roots: (await reader.getRoots()).map(String), blocks: (await all(reader.cids())).map(String) }
  }
  const texts = (...blocks) => blocks.map(({ cid }) => String(cid))

  it('writes several roots in the order given, and what they share once', async () => {
    const { repo, fs } = await opened()
    const [a, b, c] = leaves(3)
    const [first, second] = [folder(a, b), folder(b, c)]
    await putAll(repo, [first, second, a, b, c])
    expect(await read(fs.exportCar([second.cid, `/ipfs/${first.cid}`, b.cid, second.cid]))).toEqual({
      roots: texts(second, first, b),
      blocks: texts(second, b, c, first, a),
    })
    await expect(joined(fs.exportCar([]))).rejects.toMatchObject({ code: 'ERR_INVALID_PARAMETERS' })
  })

  it('with partial, leaves out absent blocks and what only they lead to', async () => {
    const { repo, fs } = await opened()
    const [a, b, c] = leaves(3)
    const root = cbor(a, folder(b), c)
    await putAll(repo, [root, b, c])
    expect(await read(fs.exportCar(root.cid, { partial: true }))).toEqual({
      roots: texts(root),
      blocks: texts(root, c),
    })
    await expect(joined(fs.exportCar(root.cid))).rejects.toThrow(/is missing.* pass \{ partial: true \}/)
  })

  it('with partial, still refuses a damaged block, and a missing root before any output', async () => {
    const { repo, fs } = await opened()
    const [absent, damaged] = leaves(2)
    const root = cbor(absent, damaged)
    await putAll(repo, [root, { cid: damaged.cid, bytes: Uint8Array.of(1) }])
    await expect(joined(fs.exportCar(root.cid, { partial: true }))).rejects.toMatchObject({
      code: 'ERR_DAMAGED_BLOCK',
    })
    for (const roots of [[absent.cid], [root.cid, absent.cid]])
      await expect(fs.exportCar(roots, { partial: true }).next()).rejects.toMatchObject({
        code: 'ERR_BROKEN_DAG',
        cid: absent.cid,
      })
  })
})

describe('importCars', () => {
  const [first, second] = [tree('first'), tree('second')]

  it('pins the roots of all CARs after the last, and keeps the earlier blocks from GC until then', async () => {
    const { repo, fs } = await opened()
    async function* cars() {
      yield await carOf([first], [first.root, first.inner])
      expect(await collected(repo)).toEqual([])
      yield await carOf([second], [...first.files, ...second.blocks])
    }
    expect(await fs.importCars(cars())).toMatchObject([{ blocks: 2 }, { blocks: 8 }])
    expect(await pinsOf(repo, { type: 'recursive' })).toEqual(
      [first, second].map(({ cid }) => `${cid} recursive`).sort(),
    )
  })

  it("pins nothing if a later CAR's DAG is not whole", async () => {
    const { repo, fs } = await opened()
    const cars = [await carOf([first], first.blocks), await carOf([second], [second.root])]
    await expect(fs.importCars(cars)).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG' })
    expect(await pinsOf(repo)).toEqual([])
  })

  it('refuses one CAR in place of a list', async () => {
    const { fs } = await opened()
    await expect(fs.importCars(await carOf([first], first.blocks))).rejects.toThrow(/a list of CARs/)
  })
})
