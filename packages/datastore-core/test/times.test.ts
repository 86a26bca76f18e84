import { expect, it } from 'vitest'
import { beginsWithRealDay, parseDuration } from '../src/internal.js'

it.each([
  ['go', '1h30m0.5s', 5_400_500],
  ['go', '2000µs', 2],
  ['go', '30d', undefined],
  ['go', '1h ', undefined],
  ['config', '1.5 s', 1500],
  ['config', '500ms', 500],
  ['config', '7d', 604_800_000],
  ['config', '1m30s', undefined],
  ['config', '10', undefined],
  ['flag', '30d', 2_592_000_000],
  ['flag', '0s', 0],
  ['flag', '1.5h', undefined],
])('reads the %s duration %j as %s ms', (syntax, text, milliseconds) => {
  expect(parseDuration(text, syntax)).toBe(milliseconds)
})

it('knows which days the calendar has', () => {
  const texts = ['2028-02-29', '2030-01-31T12:00Z', '2030-02-29', '2030-13-01', '2030', 'soon']
  expect(texts.filter(beginsWithRealDay)).toEqual(['2028-02-29', '2030-01-31T12:00Z'])
})
