import { expect, it } from 'vitest'
import { dealt } from './shares.js'

const CASES = ['a', 'b', 'c']

it('the two shares have each case once', () => {
  expect([dealt(CASES, '1'), dealt(CASES, '2')]).toEqual([['a', 'c'], ['b']])
})

it('the next turn swaps them', () => {
  expect([dealt(CASES, '1', 1), dealt(CASES, '2', 1)]).toEqual([['b'], ['a', 'c']])
})

it.each([undefined, ''])('without a share, as with %j, all cases run', (share) => {
  expect(dealt(CASES, share)).toEqual(CASES)
})

it.each(['0', '3', '1/2'])('the share %j is refused, since it would leave a sweep empty', (share) => {
  expect(() => dealt(CASES, share)).toThrow(`STOWAGE_SHARE is 1 or 2, not "${share}".`)
})
