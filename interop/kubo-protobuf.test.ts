import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import { expect, it } from 'vitest'
import { all } from '../testing/data.js'
import { describeWithKubo, Kubo } from './kubo.js'

const number = (field, ...varint) => [field << 3, ...varint]
const bytes = (field, ...parts) => [(field << 3) | 2, parts.flat().length, ...parts.flat()]
const text = (value) => [...Buffer.from(value)]

const LEAVES = await Promise.all(
  ['abc', 'de'].map(async (value) => ({
    cid: CID.createV1(0x55, await sha256.digest(Buffer.from(value))),
    bytes: Buffer.from(value),
  })),
)
const [HASH_A, HASH_B] = LEAVES.map(({ cid }) => bytes(1, [...cid.bytes]))
const [A, B] = [bytes(2, HASH_A, bytes(2), number(3, 3)), bytes(2, HASH_B, bytes(2), number(3, 2))]
const [FILE, SIZE, SIZES] = [number(1, 2), number(3, 5), [...number(4, 3), ...number(4, 2)]]
const DATA = bytes(1, FILE, SIZE, SIZES)
const CONTENT = bytes(2, text('abcde'))
const leaf = (...fields) => bytes(1, ...fields)
const parent = (...fields) => [...A, ...B, ...bytes(1, ...fields)]
const nanoseconds = (...littleEndian) => [0x15, ...littleEndian]

/** Each holds the file `abcde`. */
const READ = {
  'fields in reverse': leaf(SIZE, CONTENT, FILE),
  'packed sizes': parent(FILE, SIZE, bytes(4, 3, 2)),
  'sizes packed and not, apart': parent(bytes(4, 3), FILE, bytes(4), SIZE, number(4, 2)),
  'repeated fields': leaf(number(1, 1), bytes(2, text('old')), FILE, CONTENT, SIZE),
  'unknown fields of every wire type': leaf(
    FILE,
    number(9, 1),
    bytes(10, 1, 2),
    [0x5d, 1, 2, 3, 4],
    [0x61, 1, 2, 3, 4, 5, 6, 7, 8],
    CONTENT,
    SIZE,
  ),
  'an unknown group, with a known number inside': leaf(
    FILE,
    CONTENT,
    SIZE,
    [0x4b, 0x53],
    bytes(2, 1),
    [0x54, 0x4c],
  ),
  'known numbers with other wire types': leaf(
    FILE,
    CONTENT,
    SIZE,
    number(2, 7),
    bytes(1, 1),
    bytes(7, 1),
    number(8, 1),
  ),
  'padded varints': leaf([0x88, 0, 0x82, 0x80, 0], [0x12, 0x85, 0], text('abcde'), SIZE),
  'a type beyond 32 bits': leaf(number(1, 0x82, 0x80, 0x80, 0x80, 0x10), CONTENT, SIZE),
  'a time in two parts': leaf(
    FILE,
    CONTENT,
    SIZE,
    bytes(8, nanoseconds(5, 0, 0, 0), number(1, 1)),
    bytes(8, number(3, 1), number(1, 100)),
  ),
  'too many nanoseconds': leaf(
    FILE,
    CONTENT,
    SIZE,
    bytes(8, number(1, 100), nanoseconds(255, 255, 255, 255)),
  ),
  'a repeated mode': leaf(FILE, number(7, 1), CONTENT, SIZE, number(7, 0xa4, 3)),
  'a mode with only reserved bits': leaf(FILE, CONTENT, SIZE, number(7, 0x80, 0x40)),
  'data before links': [...DATA, ...A, ...B],
  'links without a name or a size': [...bytes(2, HASH_A), ...bytes(2, HASH_B, number(3, 2)), ...DATA],
  'bytes after a CID': [...bytes(2, bytes(1, [...LEAVES[0].cid.bytes], 7)), ...B, ...DATA],
}

const REFUSED = {
  'data among links': [...A, ...DATA, ...B],
  'data twice': [...A, ...B, ...DATA, ...DATA],
  'an unknown dag-pb field': [...A, ...B, ...DATA, ...bytes(3, 1)],
  'a name before its CID': [...bytes(2, bytes(2), HASH_A), ...B, ...DATA],
  'a size before its name': [...bytes(2, HASH_A, number(3, 3), bytes(2)), ...B, ...DATA],
  'no type': leaf(CONTENT, SIZE),
  'field 0': leaf(FILE, CONTENT, SIZE, number(0, 1)),
  'a group that ends with another number': leaf(FILE, CONTENT, SIZE, [0x4b, 0x54]),
  'a varint of 65 bits': leaf(FILE, CONTENT, SIZE, number(9, ...Array(9).fill(0x80), 2)),
  'a field that is cut short': leaf(FILE, SIZE, CONTENT.slice(0, -1)),
}

describeWithKubo('protobuf forms beside Kubo', () => {
  async function stored(forms) {
    const kubo = await Kubo.init()
    const repo = new Repo(kubo.path)
    await repo.open()
    const cids = {}
    for (const leaf of LEAVES) await repo.blocks.put(leaf.cid, leaf.bytes)
    for (const [name, form] of Object.entries(forms)) {
      const block = Uint8Array.from(form)
      cids[name] = await repo.blocks.put(CID.createV1(0x70, await sha256.digest(block)), block)
    }
    return { kubo, repo, fs: unixfs(repo), cids: Object.entries(cids) }
  }

  it('reads, pins and keeps every form that Kubo reads, with the same mode and time', async () => {
    const { kubo, repo, fs, cids } = await stored(READ)
    for (const [, cid] of cids) await repo.pins.add(cid)
    await all(repo.gc())
    const stats = new Map()
    for (const [name, cid] of cids) {
      expect(String(Buffer.concat(await all(fs.cat(cid)))), name).toBe('abcde')
      stats.set(name, await fs.stat(cid))
    }
    await repo.close()
    for (const [name, cid] of cids) {
      expect(await kubo.text('cat', String(cid)), name).toBe('abcde')
      const { Size, Mode, Mtime, MtimeNsecs } = await kubo.json('files', 'stat', `/ipfs/${cid}`)
      const { size, mode, mtime } = stats.get(name)
      expect([size, mode, mtime?.secs, mtime?.nsecs], name).toEqual([
        Size,
        Mode && Number.parseInt(Mode, 8),
        Mtime,
        MtimeNsecs,
      ])
    }
  })

  it('refuses the forms that Kubo refuses', async () => {
    const { kubo, repo, fs, cids } = await stored(REFUSED)
    for (const [name, cid] of cids) await expect(all(fs.cat(cid)), name).rejects.toThrow(/not UnixFS/)
    await repo.close()
    for (const [name, cid] of cids)
      await expect(kubo.text('cat', String(cid)), name).rejects.toThrow(/proto|EOF/)
  })
})
