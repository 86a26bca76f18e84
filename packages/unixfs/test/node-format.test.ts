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
