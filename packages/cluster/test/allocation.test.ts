import { describe, expect, it } from 'vitest'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { allocate } from '../src/state/allocation.js'

const peer = (id, more) => ({ id, isLost: false, accepts: true, freeSpace: 100, pins: 0, given: 0, ...more })
const [LOST, FULL] = [{ isLost: true, accepts: false }, { accepts: false }]
const terms = (min, max, on = '', named = '') => ({ min, max, allocations: [...on], preferred: [...named] })

describe('a pin', () => {
  const peers = [
    peer('a', { freeSpace: 10, pins: 1 }),
    peer('b', { freeSpace: 30, pins: 3 }),
    peer('c', { freeSpace: 20, pins: 2 }),
    peer('f', FULL),
    peer('l', LOST),
  ]

  it.each([
    ['goes to the most free space', terms(1, 2), 'freespace', true, 'bc'],
    ['goes to the fewest pins', terms(1, 2), 'pincount', true, 'ac'],
    ['goes to a named peer first', terms(2, 2, '', 'a'), 'freespace', true, 'ab'],
    ['passes over named peers that are full or lost', terms(1, 1, '', 'fl'), 'freespace', true, 'b'],
    ['moves to a named peer when it is pinned again', terms(1, 1, 'b', 'a'), 'freespace', true, 'a'],
    ['does not move to a named peer by itself', terms(1, 1, 'b', 'a'), 'freespace', false, 'b'],
    ['keeps the named peer when its maximum falls', terms(1, 1, 'bc', 'c'), 'freespace', true, 'c'],
    ['stays on a full peer', terms(1, 1, 'f'), 'freespace', true, 'f'],
    ['stays at its minimum', terms(1, 3, 'a'), 'freespace', false, 'a'],
    ['fills up to its maximum when a peer is lost', terms(1, 3, 'al'), 'freespace', false, 'abc'],
    ['keeps a lost peer that none can replace', terms(4, 4, 'abcl'), 'freespace', false, 'abcl'],
    ['leaves a removed peer that none can replace', terms(4, 4, 'abcx'), 'freespace', false, 'abc'],
    ['names no peer if it is everywhere', terms(-1, -1, 'a'), 'freespace', true, ''],
  ])('%s', (_, given, by, fills, expected) => {
    expect(allocate(given, peers, by, fills).join('')).toBe(expected)
  })
})

describe('a burst between two heartbeats', () => {
  function spread(count, by, peers) {
    for (const _ of upTo(count))
      for (const id of allocate(terms(1, 1), peers, by, true)) peers.find((one) => one.id === id).given++
    return peers.map(({ given }) => given)
  }

  it('is shared in proportion to free space', () => {
    const peers = [5e9, 3e9, 2e9].map((freeSpace, id) => peer(`${id}`, { freeSpace }))
    expect(spread(1000, 'freespace', peers)).toEqual([500, 300, 200])
  })

  it('evens out the numbers of pins', () => {
    const peers = [0, 200, 900].map((pins, id) => peer(`${id}`, { pins }))
    expect(spread(1000, 'pincount', peers)).toEqual([600, 400, 0])
  })
})

it.each(thinned(upTo(20), 5))('the rules hold for random peers and terms, with seed %i', (seed) => {
  const random = seededRandom(seed)
  const below = (count) => Math.floor(random() * count)
  for (const _ of upTo(250)) {
    const ids = [...'abcdefg']
    const some = (share) => ids.filter(() => random() < share)
    const peers = some(0.85).map((id) =>
      peer(id, { freeSpace: below(4), pins: below(4), given: below(3), ...[LOST, FULL][below(5)] }),
    )
    const min = 1 + below(3)
    const given = terms(min, min + below(3), some(0.35), some(0.2))
    const [by, fills] = [['freespace', 'pincount'][below(2)], random() < 0.5]
    const result = allocate(given, peers, by, fills)

    const { max, allocations: before, preferred } = given
    const idsOf = (test) => peers.filter(test).map(({ id }) => id)
    const [lost, accepting] = [idsOf((one) => one.isLost), idsOf((one) => one.accepts)]
    const served = idsOf(({ id, isLost }) => !isLost && before.includes(id))
    const added = result.filter((id) => !before.includes(id))
    const dropped = (among) => among.filter((id) => before.includes(id) && !result.includes(id))
    const unused = accepting.filter((id) => !result.includes(id))
    const serving = result.filter((id) => !lost.includes(id))
    const named = fills ? added.filter((id) => preferred.includes(id)) : []
    const rules = {
      'each peer once, and members only': String(idsOf(({ id }) => result.includes(id))) === String(result),
      'never above the maximum': result.length <= max,
      'only a named peer replaces one that serves':
        dropped(served).length <= Math.max(0, served.length + named.length - max),
      'a full or lost peer gets nothing': added.every((id) => accepting.includes(id)),
      'a lost peer stays until it is replaced': dropped(lost).length === 0 || result.length === max,
      'a lost peer goes if it can be replaced': serving.length === result.length || unused.length === 0,
      'the minimum is met if it can be': serving.length >= min || unused.length === 0,
      'stable when nothing changes':
        String(allocate({ ...given, allocations: result }, peers, by, fills)) === String(result),
    }
    const broken = Object.keys(rules).filter((rule) => !rules[rule])
    expect(broken, JSON.stringify({ given, peers, by, fills, result })).toEqual([])
  }
})
