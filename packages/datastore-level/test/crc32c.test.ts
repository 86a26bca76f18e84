import { expect, it } from 'vitest'
import { upTo } from '../../../testing/sweeps.js'
import { crc32c } from '../src/crc32c.js'

// From RFC 3720, appendix B.4.
it.each([
  ['zeros', () => 0, 0x8a9136aa],
  ['ones', () => 0xff, 0x62a8ab43],
  ['rising bytes', (at) => at, 0x46dd794e],
])('gives the published sum of 32 %s', (_, byteAt, sum) => {
  expect(crc32c(Uint8Array.from(upTo(32), byteAt)) >>> 0).toBe(sum)
})

it('gives one sum for long input, whether it comes whole or byte by byte', () => {
  const bytes = Uint8Array.from(upTo(300), (at) => at * 167 + 13).subarray(3)
  let sum = 0
  for (const at of upTo(bytes.length)) {
    sum = crc32c(bytes.subarray(at, at + 1), sum)
    expect(crc32c(bytes.subarray(0, at + 1))).toBe(sum)
  }
})
