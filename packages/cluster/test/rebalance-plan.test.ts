import { expect, it } from 'vitest'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { count, moved, surplusOf } from '../src/upkeep/rebalance-plan.js'

const pinsOn = (times, on, named = '') =>
  upTo(times).map(() => ({ allocations: [...on], preferred: [...named] }))
const tally = (pins, id) => pins.filter(({ allocations }) => allocations.includes(id)).length
const copiesMoved = (before, after) =>
  after.flatMap(({ allocations }, at) => allocations.filter((id) => !before[at].allocations.includes(id)))
    .length

function rebalanced(pins, weights, full = '') {
  const loads = Object.entries(weights).map(([id, weight]) => ({
    ...{ id, weight, accepts: !full.includes(id), pins: 0, named: 0 },
  }))
  const surplus = surplusOf(loads, pins.filter((pin) => count(pin, loads)).length)
  return pins.map((pin) => ({ ...pin, allocations: moved(pin, surplus) }))
}

const EQUAL = { a: 1, b: 1, c: 1 }

it.each([
  ['gives a new peer its share', pinsOn(30, 'ab'), EQUAL, '', [20, 20, 20], 20],
  ['goes by weight', pinsOn(60, 'a'), { a: 1, b: 2, c: 3 }, '', [10, 20, 30], 50],
  ['gives a large peer each pin once at most', pinsOn(30, 'ab'), { a: 1, b: 1, c: 9 }, '', [15, 15, 30], 30],
  [
    'leaves the odd pin where it is',
    [...pinsOn(1, 'a'), ...pinsOn(1, 'b'), ...pinsOn(2, 'c')],
    EQUAL,
    '',
    [1, 1, 2],
    0,
  ],
  ['shares out what is not named', [...pinsOn(20, 'a', 'a'), ...pinsOn(10, 'a')], EQUAL, '', [20, 5, 5], 10],
  ['moves the copy that is not named', pinsOn(30, 'ab', 'a'), EQUAL, '', [30, 15, 15], 15],
  ['gives a full peer nothing', pinsOn(30, 'a'), EQUAL, 'c', [15, 15, 0], 15],
  ['relieves a full peer', pinsOn(30, 'a'), EQUAL, 'a', [10, 10, 10], 20],
  [
    'leaves pins that are everywhere, or on a leaving peer',
    [...pinsOn(9, ''), ...pinsOn(9, 'ax')],
    EQUAL,
    '',
    [9, 0, 0],
    0,
  ],
])('%s', (_, pins, weights, full, counts, moves) => {
  const after = rebalanced(pins, weights, full)
  expect([[...'abc'].map((id) => tally(after, id)), copiesMoved(pins, after)]).toEqual([counts, moves])
})

it.each(thinned(upTo(20), 5))('the rules hold for random clusters, with seed %i', (seed) => {
  const random = seededRandom(seed)
  const below = (count) => Math.floor(random() * count)
  for (const round of upTo(60)) {
    const isPlain = round % 2 === 0
    const ids = [...'abcdef'].slice(0, 2 + below(5))
    const odds = ids.map(() => random() ** 2)
    const some = (share) => ids.filter(() => !isPlain && random() < share)
    const pins = upTo(below(50)).map(() => ({
      allocations: ids.filter((_, at) => random() < odds[at]),
      preferred: some(0.15),
    }))
    const [weights, full] = [Object.fromEntries(ids.map((id) => [id, isPlain ? 1 : 1 + below(4)])), some(0.2)]
    const after = rebalanced(pins, weights, full)

    for (const [at, { allocations, preferred }] of pins.entries()) {
      const now = after[at].allocations
      expect(new Set(now).size).toBe(allocations.length)
      expect(allocations.filter((id) => preferred.includes(id) && !now.includes(id))).toEqual([])
      expect(now.filter((id) => full.includes(id) && !allocations.includes(id))).toEqual([])
    }
    const gains = ids.map((id) => Math.max(0, tally(after, id) - tally(pins, id)))
    expect(copiesMoved(pins, after)).toBe(gains.reduce((sum, gain) => sum + gain))
    expect(rebalanced(after, weights, full)).toEqual(after)
    if (!isPlain) continue

    // The fewest moves: one at a time, from the peer with the most to the peer with the fewest.
    const model = ids.map((id) => tally(pins, id))
    let fewest = 0
    for (; model.sort((x, y) => x - y).at(-1) - model[0] > 1; fewest++) {
      model[0]++
      model[model.length - 1]--
    }
    const counts = ids.map((id) => tally(after, id)).sort((x, y) => x - y)
    expect([counts, copiesMoved(pins, after)]).toEqual([model, fewest])
  }
})
