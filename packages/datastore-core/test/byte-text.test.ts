import { isUtf8 } from 'node:buffer'
import { expect, it } from 'vitest'
import { seededRandom } from '../../../testing/seeded-random.js'
import { bytesOfText, isTextOfBytes, textOfBytes } from '../src/text/byte-text.js'

it('gives any bytes back, and UTF-8 as its usual text', () => {
  const edges = [
    0x41, 0x80, 0x8f, 0x90, 0x9f, 0xa0, 0xbb, 0xbd, 0xbf, 0xc0, 0xc2, 0xe0, 0xed, 0xef, 0xf0, 0xf4, 0xf5,
  ]
  const random = seededRandom(1)
  for (let n = 0; n < 5000; n++) {
    const bytes = Buffer.from(Array.from({ length: n % 7 }, () => edges[Math.floor(random() * edges.length)]))
    const text = textOfBytes(bytes)
    expect(Buffer.from(bytesOfText(text)).toString('hex')).toBe(bytes.toString('hex'))
    expect(text === String(bytes)).toBe(isUtf8(bytes))
  }
})

it("escapes the bytes that Python's surrogateescape does", () => {
  expect(textOfBytes(Buffer.from('e9c3a9eda080f09f9280f09f', 'hex'))).toBe(
    '\udce9é\udced\udca0\udc80💀\udcf0\udc9f',
  )
  expect(['\udce9', '💀', '\udcc3\udca9', '\ud800', '\udc2f'].map(isTextOfBytes)).toEqual([
    true,
    true,
    false,
    false,
    false,
  ])
})
