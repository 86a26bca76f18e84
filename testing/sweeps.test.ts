import { afterEach, expect, it, vi } from 'vitest'
import { thinned } from './sweeps.js'

const CASES = [...'abcdefg']

afterEach(() => vi.unstubAllEnvs())

it('CI takes every case of a sweep', () => {
  vi.stubEnv('CI', 'true')
  expect(thinned(CASES, 3, 1)).toEqual(CASES)
})

it.each([
  [3, undefined, 'adg'],
  [3, 1, 'be'],
  [3, 5, 'cf'],
  [100, undefined, 'a'],
])('another run takes one case in %i, and with the start %s has %s', (step, start, expected) => {
  vi.stubEnv('CI', undefined)
  expect(thinned(CASES, step, start).join('')).toBe(expected)
})
