import { expect, it } from 'vitest'
import { all } from '../../testing/data.js'
import { tempFolder } from '../../testing/folders.js'
import { CHECKER } from '../../testing/linearizability.js'
import { describeWithProgram } from '../../testing/requirements.js'
import { thinned } from '../../testing/sweeps.js'
import { check } from './check.js'
import { KINDS, soakShared } from './soak.js'

const ROUNDS = process.env.CI === 'true' ? 5 : 3

const state = (start, end, { values = {}, steps = {}, pins = [] }) => ({
  name: 'the state',
  start,
  end,
  values: new Map(Object.entries(values)),
  steps: new Map(Object.entries({ '/counter/0': 0, '/counter/1': 0, ...steps })),
  pins: new Set(pins),
})
const CALLS = [
  { call: 'put', key: 'tag/0', value: 'old', start: 10, end: 11 },
  { call: 'pin', key: 'file', step: 1, start: 20, end: 21 },
  { call: 'edit', key: 'log', step: 1, start: 30, end: 31 },
  { call: 'put', key: 'tag/0', value: 'new', start: 40, end: 41 },
  { call: 'edit', key: 'log', step: 2, start: 50 },
]
const WHOLE = { values: { 'tag/0': 'new' }, steps: { log: 1 }, pins: ['file'] }
const failure = (code, message) => ({ start: 60, error: { code, message, time: 61 } })

function checkWith({ calls = [], last = {}, backup = {}, stops = [] }) {
  return check({
    calls: [...CALLS, ...calls],
    last: state(100, 100, { ...WHOLE, ...last }),
    backups: [state(15, 90, { ...WHOLE, ...backup })],
    stops,
    count() {},
  })
}

describeWithProgram('four processes that share a repo', CHECKER, () => {
  it.each(thinned(KINDS, 2))(
    'lose nothing on $blocks when they are killed (and stopped: $hasStops)',
    { timeout: 240_000 },
    async (kind) => {
      const rounds = soakShared({ folder: tempFolder(), rounds: ROUNDS, seed: '1', kinds: [kind] })
      expect((await all(rounds)).at(-1)).toBeGreaterThan(0)
    },
  )

  it.each([
    ['a change that was cut off and has no effect', {}],
    ['a change that was cut off and has effect', { last: { steps: { log: 2 } } }],
    ['a backup of an early moment', { backup: { values: { 'tag/0': 'old' }, steps: {} } }],
  ])('pass the check with %s', (_, run) => {
    expect(checkWith(run)).toBe(4)
  })

  it.each([
    ['a lost pin', { last: { pins: [] } }, /lacks pin file/],
    ['a lost edit', { last: { steps: {} } }, /lacks edit log step 1/],
    ['an edit that nobody made', { last: { steps: { log: 3 } } }, /no call can have made/],
    ['a count that nobody made', { last: { steps: { log: 1, '/counter/0': 1 } } }, /is 1, not 0 to 0/],
    [
      'a stale read',
      { calls: [{ call: 'get', key: 'tag/0', value: 'old', start: 45, end: 46 }] },
      /tag\/0 is not linearizable/,
    ],
    [
      'a stale listing',
      { calls: [{ call: 'list', key: 'tag/0', value: 'old', start: 45, end: 46 }] },
      /tag\/0 was read from the disk as old/,
    ],
    ['a backup of two moments', { backup: { pins: [] } }, /lacks pin file step 1, yet has put tag\/0 new/],
    [
      'a failure that names a process which was not stopped',
      {
        calls: [{ call: 'attempt', ...failure('ERR_OPERATION_FAILED', 'process 7 is silent') }],
        stops: [{ pid: 8, start: 55, end: 65 }],
      },
      /no such process was stopped/,
    ],
  ])('fail the check with %s', (_, run, message) => {
    expect(() => checkWith(run)).toThrow(message)
  })
})
