import { expect, it } from 'vitest'
import { uncompress } from '../src/encoding.js'

// The inputs are written from Snappy's format description: a length, and then literals and copies.
const A = 0x41

it('expands a copy that overlaps its own output', () => {
  expect(String(uncompress(Buffer.from([5, 0, A, 1, 1])))).toBe('AAAAA')
})

it('expands a block of megabytes that is packed as tightly as the format allows', () => {
  const copies = Buffer.alloc(3 * 2 ** 17, Buffer.from([(63 << 2) | 2, 1, 0]))
  const packed = Buffer.concat([Buffer.from([0x81, 0x80, 0x80, 0x04, 0, A]), copies])
  expect(uncompress(packed).equals(Buffer.alloc(2 ** 23 + 1, A))).toBe(true)
})

it.each([
  ['no length', []],
  ['a length of gigabytes', [0xff, 0xff, 0xff, 0xff, 0x0f, 0, A]],
  ['a literal that is cut short', [6, 5 << 2, A]],
  ['less output than its length', [6, 0, A]],
  ['more output than its length', [1, 1 << 2, A, A]],
  ['a copy from before the start', [5, 0, A, 1, 9]],
  ['a copy from distance 0', [5, 0, A, 1, 0]],
])('refuses input with %s', (_, packed) => {
  expect(uncompress(Buffer.from(packed))).toBeUndefined()
})
