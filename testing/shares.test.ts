import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { PACKAGES, PROJECT } from '../scripts/project.js'
import { dealt, inTurns } from './shares.js'

const CASES = ['a', 'b', 'c']
const FOLDERS = [
  ...PACKAGES.map(({ folder }) => join(folder, 'test')),
  ...['interop', 'examples/test', 'bench', 'soak'].map((name) => join(PROJECT, name)),
]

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

it.each([
  ['1', 'ace'],
  ['2', 'bdf'],
  ['', 'abcdef'],
])('tests and tables take turns, so that the share %j has %s', (share, expected) => {
  const names = []
  const test = Object.assign((name) => names.push(name), { each: (cases) => () => names.push(...cases) })
  const taking = inTurns(test, share)
  taking('a')
  taking.each(['b', 'c', 'd'])()
  taking('e')
  taking('f')
  expect(names.join('')).toBe(expected)
})

it('no file deals within a test that is itself dealt, which would leave cases to neither share', () => {
  const sources = FOLDERS.flatMap((folder) =>
    readdirSync(folder)
      .filter((name) => name.endsWith('.test.ts'))
      .map((name) => join(folder, name)),
  )
  const using = (pattern) => sources.filter((file) => pattern.test(readFileSync(file, 'utf8')))
  const [outer, inner] = [using(/inTurns\(/), using(/shareOf\b|killAtEachStep|conformanceOfVariants/)]
  expect(outer).not.toEqual([])
  expect(outer.filter((file) => inner.includes(file))).toEqual([])
})
