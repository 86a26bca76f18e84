import * as dagPb from '@ipld/dag-pb'
import { varint } from 'multiformats'
import { expect, it } from 'vitest'
import { folder } from '../../../testing/dags.js'
import { encodeNode } from '../src/encode-node.js'
import { decodeNode } from '../src/node-format.js'

it('writes and reads sizes and times of every magnitude', () => {
  const { cid } = folder()
  for (const size of Array.from({ length: 52 }, (_, power) => [
    2 ** power - 1,
    2 ** power,
    3 * 2 ** power,
  ]).flat()) {
    if (!Number.isSafeInteger(size)) continue
    const node = { kind: 'FILE', links: [{ name: '', cid, dagSize: size }], sizes: [size] }
    const number = [...varint.encodeTo(size, new Uint8Array(varint.encodingLength(size)))]
    const Data = Uint8Array.of(0x08, 2, 0x18, ...number, 0x20, ...number)
    expect(encodeNode(node)).toEqual(dagPb.encode({ Data, Links: [{ Name: '', Hash: cid, Tsize: size }] }))
    for (const secs of [size, -size - 1]) {
      const dated = { ...node, mtime: { secs, nsecs: 999_999_999 } }
      expect(decodeNode(cid, encodeNode(dated))).toMatchObject(dated)
    }
  }
})

it("keeps a link's size within 63 bits, and reads the longer ones that version 0.1.0 wrote", () => {
  const { cid } = folder()
  const bytes = encodeNode({ kind: 'DIRECTORY', links: [{ name: 'a', cid, dagSize: 2 ** 67 }] })
  expect(dagPb.decode(bytes).Links[0].Tsize).toBe(2 ** 63 - 1024)
  const link = [0x0a, cid.bytes.length, ...cid.bytes, 0x12, 1, 0x61, 0x18, ...Array(9).fill(0x80), 0x10]
  const old = Uint8Array.of(0x12, link.length, ...link, 0x0a, 2, 0x08, 1)
  expect(dagPb.decode(old).Links[0].Tsize).toBe(2 ** 67)
  expect(decodeNode(cid, old)).toMatchObject({ kind: 'DIRECTORY', links: [{ name: 'a', cid }] })
})
