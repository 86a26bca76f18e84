import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { isKeeping, mayDrop, witnessesOf } from '../src/peer/drop-rules.js'

const peer = (id, storage = id) => ({ id, ipfs: { id: storage } })
const [a, b, c] = [peer('a'), peer('b'), peer('c')]
const pin = { direct: false, min: 2, allocations: ['b', 'c'] }
const facts = { own: a, pin, checked: pin, running: [a, b, c], quorum: 2, confirmedBy: ['b', 'c'] }
const both = (terms) => ({ pin: { ...pin, ...terms }, checked: { ...pin, ...terms } })

describe('the decision to drop a copy', () => {
  it.each([
    ['its minimum of other peers have confirmed theirs', {}],
    ['the pin has been removed', { pin: undefined, confirmedBy: [] }],
    [
      'this peer is leaving a pin that is everywhere',
      { ...both({ min: -1, allocations: [] }), running: [b, c] },
    ],
  ])('is yes when %s', (_, change) => expect(mayDrop({ ...facts, ...change })).toBe(true))

  it.each([
    ['one too few has confirmed', { confirmedBy: ['b'] }],
    ['one peer has confirmed twice', { confirmedBy: ['b', 'b'] }],
    ['its own copy would make up the number', { confirmedBy: ['a', 'b'] }],
    ['a peer that has confirmed is lost since', { running: [a, b] }],
    [
      'a peer that has confirmed is not allocated, and may drop too',
      { running: [a, b, c, peer('d')], confirmedBy: ['b', 'd'] },
    ],
    ['a peer that has confirmed uses the same Kubo as this one', { running: [a, b, peer('c', 'a')] }],
    ['two that have confirmed use one Kubo', { running: [a, b, peer('c', 'b')] }],
    ['the pin is allocated to this peer', both({ allocations: ['a', 'b', 'c'] })],
    ['the pin is everywhere', both({ min: -1, allocations: [] })],
    ['the pin has become recursive during the check', { checked: { ...pin, direct: true } }],
    ['its minimum has changed during the check', { checked: { ...pin, min: 1 } }],
    ['it has moved during the check', { checked: { ...pin, allocations: ['b', 'c', 'd'] } }],
  ])('is no when %s', (_, change) => expect(mayDrop({ ...facts, ...change })).toBe(false))

  it('leaves the minimum of sound copies, even if all peers decide at once', () => {
    const ids = [...'abcde']
    const world = fc.record({
      storages: fc.array(fc.constantFrom(...'uvwxyz'), { minLength: 5, maxLength: 5 }),
      ...{ allocations: fc.subarray(ids), running: fc.subarray(ids), sound: fc.subarray(ids) },
      min: fc.integer({ min: 1, max: 3 }),
    })
    let drops = 0
    const holds = ({ storages, allocations, running, sound, min }) => {
      const peers = ids.map((id, at) => peer(id, storages[at]))
      const terms = { direct: false, min, allocations }
      const live = peers.filter(({ id }) => running.includes(id))
      const dropping = peers.filter((own) =>
        mayDrop({ own, pin: terms, checked: terms, running: live, quorum: min, confirmedBy: sound }),
      )
      drops += dropping.length
      return dropping.every((own) => {
        const left = peers.filter(
          (one) => sound.includes(one.id) && !dropping.includes(one) && one.ipfs.id !== own.ipfs.id,
        )
        return new Set(left.map(({ ipfs }) => ipfs.id)).size >= min
      })
    }
    fc.assert(fc.property(world, holds), { seed: 1, numRuns: 3000 })
    expect(drops).toBeGreaterThan(300)
  })
})

it('asks only the running peers of a pin for their copies', () => {
  expect(witnessesOf(pin, [a, b, peer('d')], a)).toEqual([b])
  expect(witnessesOf({ ...pin, min: -1, allocations: [] }, [a, b, c], undefined)).toEqual([a, b, c])
})

it.each([
  [{ status: 'pinned', direct: false }, true],
  [{ status: 'pinned', direct: true }, false],
  [{ status: 'unpinning', direct: false }, false],
  [{ status: 'pin_queued', direct: false }, false],
  [undefined, false],
])('takes the report %j for a kept copy: %s', (report, isKept) => expect(isKeeping(pin, report)).toBe(isKept))
