import { expect, it } from 'vitest'
import { seededRandom } from '../../../testing/seeded-random.js'
import { ValueCopies } from '../src/bulk/value-copies.js'

it('keeps each copy intact until it is given back, in whatever order, and fills few buffers again and again', () => {
  const [random, copies] = [seededRandom(1), new ValueCopies()]
  const [onLoan, buffers] = [[], new Set()]
  for (let step = 0; step < 5000; step++) {
    const value = new Uint8Array(Math.floor(random() ** 4 * 32_000)).fill(step)
    const copy = copies.copy(value)
    onLoan.push({ value, copy })
    if (value.length > 0) buffers.add(copy.buffer)
    while (onLoan.length > 60 * random() + 40) {
      const [{ value, copy }] = onLoan.splice(Math.floor(random() * 10), 1)
      expect(Buffer.compare(copy, value)).toBe(0)
      copies.giveBack(copy)
    }
  }
  expect(buffers.size).toBeLessThan(15)
})
