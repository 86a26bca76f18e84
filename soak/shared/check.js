// Compares what the workers were told with states of the repo. A state has `start` and `end`, between which it claims to have been the repo's.
import assert from 'node:assert/strict'
import { verdictOn } from '../../testing/linearizability.js'
import { COUNTERS } from './contents.js'
import { mayHaveApplied } from './journal.js'
import { TIMEOUT } from './workers.js'

const isChange = (call) =>
  !['get', 'list'].includes(call.call) && call.swapped !== false && mayHaveApplied(call)
const describe = ({ call, key, step, value }) => `${call} ${key} ${value ?? `step ${step}`}`

function byKey(calls) {
  const groups = new Map()
  for (const call of calls) {
    if (!groups.has(call.key)) groups.set(call.key, [])
    groups.get(call.key).push(call)
  }
  return groups
}

/** The spans of time in which the repo cannot have been in this state, each with the reason. */
function* exclusions({ values, steps, pins }, changes) {
  const has = (call) => ({ from: -Infinity, to: call.start, reason: `has ${describe(call)}` })
  const lacks = (call, to = Infinity) => ({
    from: call.end ?? Infinity,
    to,
    reason: `lacks ${describe(call)}`,
  })
  for (const key of [...pins, ...steps.keys()])
    assert.ok(changes.has(key) || steps.get(key) === 0, `${key} is there, though no call can have made it`)

  for (const [key, calls] of changes) {
    if (calls[0].call === 'pin') {
      const [pin, unpin] = calls
      if (pins.has(key)) yield* [has(pin), ...(unpin ? [lacks(unpin)] : [])]
      else yield lacks(pin, unpin?.start)
    } else if (calls[0].step !== undefined) {
      const reached = steps.get(key) ?? 0
      const last = calls.find(({ step, value }) => step === reached && value === values.get(key))
      assert.ok(last || reached === 0, `${key} is at step ${reached}, which no call can have made`)
      if (last) yield has(last)
      for (const call of calls) if (call.step > reached) yield lacks(call)
    } else if (values.get(key)) {
      const last = calls.find(({ value }) => value === values.get(key))
      assert.ok(last, `${key} is ${values.get(key)}, which no call can have set`)
      yield has(last)
      for (const call of calls) if (call.start > last.end) yield lacks(call)
    }
  }
}

/** Throws unless there is one moment at which the repo can have had all of the state. */
function checkMoment(state, changes) {
  let [moment, reason] = [state.start, 'was taken']
  for (const span of [...exclusions(state, changes)].sort((a, b) => a.from - b.from || 0)) {
    if (span.from >= moment || span.to <= moment) continue
    assert.ok(
      span.to <= state.end,
      `${state.name} is of no one moment: it ${span.reason}, yet ${reason} later`,
    )
    ;[moment, reason] = [span.to, span.reason]
  }
}

function checkCounters({ steps }, changes) {
  for (const key of COUNTERS.map(String)) {
    const calls = changes.get(key) ?? []
    const [count, least] = [steps.get(key), calls.filter(({ end }) => end).length]
    assert.ok(count >= least && count <= calls.length, `${key} is ${count}, not ${least} to ${calls.length}`)
  }
}

const readsOf = ({ values, start, end }) =>
  [...values].map(([key, value]) => ({ call: 'get', key, value, start, end }))

/** A read from the disk has every change that was acknowledged before it, but may show one before the owner does. */
function checkListing({ key, value, start, end }, changes) {
  const calls = changes.get(key) ?? []
  const isReplaced = (earlier) => calls.some((call) => call.start > earlier.end && call.end < start)
  const sources = [{ value: '', start: 0, end: 0 }, ...calls].filter((call) => call.value === value)
  assert.ok(
    sources.some((call) => call.start < end && !isReplaced(call)),
    `${key} was read from the disk as ${value || 'absent'}, which it was not at that time`,
  )
}

function checkHistory(calls, last) {
  const history = calls.filter((call) =>
    call.call === 'get' ? call.end : ['put', 'swap'].includes(call.call) && mayHaveApplied(call),
  )
  for (const [key, part] of byKey([...history, ...readsOf(last)]))
    assert.equal(verdictOn(part), 'Ok', `the history of ${key} is not linearizable`)
}

/** A failure needs a process that was stopped at about that time, and must name no other. */
function checkFailures(failures, stops, count) {
  for (const { start, error } of failures) {
    const near = stops.filter((stop) => stop.start < error.time && stop.end > start - 1000 * TIMEOUT)
    const named = /process (\d+)/.exec(error.message)?.[1]
    const hasStop = near.some(({ pid }) => named === undefined || pid === Number(named))
    if (/was set by others \d+ times/.test(error.message)) count('edits lost to conflicts')
    else if (error.code === 'ERR_UNKNOWN_OUTCOME' && (hasStop || named === undefined))
      count(`unknown outcomes ${hasStop ? 'near a' : 'with no'} stop`)
    else if (hasStop) count('failures near a stop')
    else assert.fail(`A call failed though no such process was stopped: ${error.message}`)
  }
}

/** `last` is the repo's state after all workers have ended. `count` takes the name of a figure, and what to add to it. */
export function check({ calls, last, backups, stops, count }) {
  const changes = byKey(calls.filter((call) => call.key !== undefined && isChange(call)))
  checkCounters(last, changes)
  checkHistory(calls, last)
  const listings = calls.filter(({ call, end }) => call === 'list' && end)
  for (const listing of [...listings, ...backups.flatMap(readsOf)]) checkListing(listing, changes)
  for (const state of [last, ...backups]) checkMoment(state, changes)
  checkFailures(
    calls.filter(({ call, error }) => call === 'attempt' && error),
    stops,
    count,
  )
  for (const { call, end, removed } of calls) if (call === 'gc' && end) count('blocks collected', removed)
  return [...changes.values()].flat().filter(({ end }) => end).length
}
