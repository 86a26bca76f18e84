import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { describe, expect, it } from 'vitest'
import { joined, smallFile, smallFiles } from '../../testing/cluster-files.js'
import { PeerProcess } from '../../testing/cluster-peer.js'
import { all } from '../../testing/data.js'
import { describeWithEtcd } from '../../testing/etcd.js'
import { tempFolder } from '../../testing/folders.js'
import { checkCopies, checkNothingLost, checkReads } from './check.js'
import { Ledger } from './ledger.js'
import { soakCluster } from './soak.js'

describeWithEtcd('three peers on three members of etcd', () => {
  it('lose no pin and keep customers apart, when they are killed, stopped and damaged', {
    timeout: 900_000,
  }, async () => {
    const rounds = soakCluster({ folder: tempFolder(), rounds: 2, seed: '1' })
    expect((await all(rounds)).at(-1)).toBeGreaterThan(0)
  })
})

describe("the check of a customer's answers", () => {
  const REFUSED = { status: 'failed', info: { status_details: 'It is larger than the quota.' } }
  const statusOf = ({ name, meta, file }, more = {}) => ({
    ...{ requestid: `id of ${name}`, status: 'pinned', pin: { cid: file.cid, name, meta } },
    ...more,
  })
  const listing = (...results) => ({ count: results.length, results })
  const anothers = statusOf(new Ledger('bob').sending(smallFile('of bob')))

  /** Alice has 100 of her 150 bytes pinned, and does not know the outcome of a request for 100 more. */
  function alice() {
    const ledger = new Ledger('alice', 150)
    const [first, second] = ['first', 'second'].map((word) => ledger.sending(smallFile(word, 100)))
    ledger.sawAll(listing(statusOf(first)))
    return { ledger, first, second }
  }

  it('passes whether or not a call of unknown outcome has had effect', () => {
    const { ledger, first, second } = alice()
    ledger.sawAll(listing(statusOf(first), statusOf(second, REFUSED)))
    expect(ledger.used).toBe(100)
    ledger.ending(first)
    ledger.sawAll(listing(statusOf(first), statusOf(second, REFUSED)))
    ledger.sawAll(listing(statusOf(second, REFUSED)))
    expect(ledger.used).toBe(0)
  })

  it.each([
    ['a lost request', () => listing(), /is lost/],
    ["another's request", ({ first }) => listing(statusOf(first), anothers), /has not made/],
    ["a count with another's request", ({ first }) => ({ ...listing(statusOf(first)), count: 2 }), /a count/],
    ['changed metadata', ({ first }) => listing(statusOf({ ...first, meta: {} })), /has changed/],
    [
      'pins past the quota',
      ({ first, second }) => listing(statusOf(first), statusOf(second)),
      /past its quota/,
    ],
    ['a pin that the quota ends', ({ first }) => listing(statusOf(first, REFUSED)), /wrongly refused/],
    [
      'a removed request',
      ({ first }) => listing(statusOf(Object.assign(first, { state: 'gone' }))),
      /was removed/,
    ],
  ])('fails with %s', (_, answerTo, message) => {
    const known = alice()
    expect(() => known.ledger.sawAll(answerTo(known))).toThrow(message)
  })

  it('fails if a refused replacement does not bring the old request back', () => {
    const { ledger, first } = alice()
    const refused = statusOf(ledger.sending(smallFile('large', 200), first), REFUSED)
    ledger.shown(refused)
    expect(() => ledger.sawAll(listing(refused))).toThrow(/is lost/)
  })

  it("fails with another's name anywhere in an answer", () => {
    expect(() => alice().ledger.heard(`It conflicts with ${anothers.pin.name}.`)).toThrow(/another's/)
  })
})

describe('the check of the pins', () => {
  const file = joined(smallFiles('leaf', 2))
  const pins = [{ file, min: 2 }]

  it.each([
    ['deleted', (path) => rmSync(path)],
    ['altered', (path) => writeFileSync(path, '?', { flag: 'r+' })],
  ])('finds a block that is %s on one peer, and then on both', async (_, spoil) => {
    const folder = tempFolder()
    const peers = await Promise.all(['a', 'b'].map((name) => PeerProcess.create(folder, name, {})))
    for (const peer of peers)
      for (const block of file.blocks) {
        mkdirSync(dirname(peer.pathOf(block)), { recursive: true })
        writeFileSync(peer.pathOf(block), block.bytes)
      }
    checkCopies(pins[0], peers)
    spoil(peers[1].pathOf(file.blocks[2]))
    expect(() => checkCopies(pins[0], peers)).toThrow(/has them on \[a\]/)
    checkNothingLost(pins, peers)
    spoil(peers[0].pathOf(file.blocks[2]))
    expect(() => checkNothingLost(pins, peers)).toThrow(/No peer has a sound copy/)
  })

  it.each([
    ['nothing', { status: 404, text: '' }, /cannot give/],
    ['a part', { status: 200, text: '', bytes: file.content.subarray(1) }, /wrong bytes/],
  ])('fails if a gateway gives %s', async (_, answer, message) => {
    await expect(checkReads(pins, [{ name: 'a', call: async () => answer }])).rejects.toThrow(message)
  })
})
