import { posix } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Key, NotFoundError } from '@stowage/interface-datastore'
import { describe, expect, it } from 'vitest'
import { conformance, failuresOf } from '../../../testing/conformance.js'
import { all } from '../../../testing/data.js'
import { same } from '../src/assert.js'
import { hooks, PlainStore } from './plain-store.js'

conformance('a store that does not extend the base', {
  setup: () => new PlainStore(),
  abilities: {},
  ...hooks,
})

const sound = PlainStore.prototype

// What is wrong with the store, the test that has to notice, and the methods that make it so.
const BROKEN = [
  ['merges keys that are not UTF-8', /not UTF-8/, { id: (key) => key.toString() }],
  ['ignores case', /differ in case/, { id: (key) => key.toString('latin1').toLowerCase() }],
  ['cleans paths', /dots and empty segments/, { id: (key) => posix.normalize(key.toString('latin1')) }],
  ['cuts long keys short', /longest declared key/, { id: (key) => key.toString('latin1').slice(0, 255) }],
  [
    "keeps the caller's buffer",
    /reuse a buffer/,
    {
      store(key, value) {
        this.entries.set(this.id(key), { key, value })
      },
    },
  ],
  ['hands out its own buffer', /caller's own/, { read: ({ value }) => value }],
  [
    'takes an empty value for absent',
    /empty value/,
    {
      store(key, value) {
        if (value.length > 0) sound.store.call(this, key, value)
      },
    },
  ],
  ['refuses foreign keys', /another copy/, { key: (key) => sound.key(key instanceof Key ? key : null) }],
  [
    'fails to delete an absent key',
    /absent key is fine/,
    {
      async delete(key, options) {
        this.find(key)
        await sound.delete.call(this, key, options)
      },
    },
  ],
  [
    'turns a failure into false',
    /none calls the key absent/,
    {
      has(key, options) {
        return this.broken ? Promise.resolve(false) : sound.has.call(this, key, options)
      },
    },
  ],
  [
    'turns a failure into not-found',
    /none calls the key absent/,
    {
      get(key, options) {
        return this.broken ? Promise.reject(new NotFoundError('No.')) : sound.get.call(this, key, options)
      },
    },
  ],
  [
    "runs a batch's puts before its deletes",
    /^writes to one key take effect in call order/,
    {
      apply(writes) {
        return sound.apply.call(
          this,
          writes.toSorted((a, b) => Number(!a.value) - Number(!b.value)),
        )
      },
    },
  ],
  [
    'lets puts race',
    /^puts to one key/,
    {
      async store(key, value) {
        if (value.length > 50_000) await sleep(5)
        sound.store.call(this, key, value)
      },
    },
  ],
  [
    'writes values in place',
    /whole old or new value/,
    {
      async store(key, value) {
        if (value.length >= 20_000) await sound.store.call(this, key, value.subarray(0, value.length / 2))
        sound.store.call(this, key, value)
      },
    },
  ],
  [
    'closes before its writes end',
    /waits for work in flight/,
    {
      async store(key, value) {
        await sleep(50)
        sound.store.call(this, key, value)
      },
    },
  ],
  [
    'forgets its entries on close',
    /open and close can be repeated/,
    {
      async close() {
        this.entries.clear()
      },
    },
  ],
  [
    'ignores signals',
    /aborted signal rejects/,
    {
      admit() {
        sound.admit.call(this)
      },
    },
  ],
  [
    'reads a whole source before it writes',
    /putMany reads a bounded way ahead/,
    {
      async *putMany(pairs, options) {
        yield* sound.putMany.call(this, await all(pairs), options)
      },
    },
  ],
  [
    'yields results out of order',
    /order of an array/,
    {
      getMany(keys, options) {
        return sound.getMany.call(this, Array.isArray(keys) ? keys.toReversed() : keys, options)
      },
    },
  ],
  [
    'takes under for a plain prefix',
    /strict descendants/,
    {
      matches: (key, { under, ...rest }) =>
        sound.matches(key, rest) && key.toString().startsWith(under ? `${sound.key(under)}` : ''),
    },
  ],
  [
    'ends a prefix at U+00FF',
    /prefix is text/,
    {
      matches: (key, query) =>
        sound.matches(key, query) && (!query.prefix || key.toString() < `${query.prefix}\xff`),
    },
  ],
  [
    'takes lte for lt',
    /range bounds/,
    {
      matches: (key, query) =>
        sound.matches(key, query) && !(query.range?.lte && key.equals(query.range.lte)),
    },
  ],
  [
    'makes the last order the primary',
    /first order is the primary/,
    {
      arrange: (items, query) => sound.arrange(items, { ...query, orders: query.orders?.toReversed() }),
    },
  ],
  [
    'limits before it filters',
    /offset and limit count/,
    {
      arrange: (items, query) => sound.arrange(items.slice(0, query.limit), query),
    },
  ],
  [
    'lists only one page',
    /every entry once, in each order/,
    { arrange: (items, query) => sound.arrange(items.slice(0, 1000), query) },
  ],
  [
    'reads values to list keys',
    /read no values/,
    {
      queryKeys(query, options) {
        return this.select(query, options, (entry) => this.read(entry) && entry.key)
      },
    },
  ],
  ['leaks cursors', /frees its cursor/, { release() {} }],
  [
    'loses one write in a hundred',
    /seeded operations/,
    {
      store(key, value) {
        this.writes = (this.writes ?? 0) + 1
        if (this.writes % 100 !== 0) sound.store.call(this, key, value)
      },
    },
  ],
  ['declares an order that it cannot stream', /both key orders stream/, { abilities: { ordered: true } }],
  [
    'declares a narrow key shape but takes any key',
    /root key and short keys/,
    { keyShape: { minSegments: 2 } },
  ],
]

describe('the suite fails a store that', () => {
  it.each(BROKEN)('%s', async (_, test, methods) => {
    const setup = () => Object.assign(new PlainStore(), methods)
    expect(await failuresOf({ setup, ...hooks }, { only: test })).not.toEqual([])
  })

  it('declares other abilities than expected', async () => {
    expect(
      await failuresOf(
        { setup: () => new PlainStore(), abilities: { ordered: false, watch: true } },
        { only: /declares/ },
      ),
    ).toEqual(['the store declares the expected abilities'])
  })
})

it('closes and tears down the store of a failed test', async () => {
  const events = []
  const methods = { has: async () => true, close: async () => events.push('close') }
  const options = {
    setup: () => Object.assign(new PlainStore(), methods),
    teardown: () => events.push('teardown'),
  }
  expect(await failuresOf(options, { only: /^an absent key/ })).toHaveLength(1)
  expect(events).toEqual(['close', 'teardown'])
})

it('says where a value is wrong', () => {
  const value = new Uint8Array(5000)
  expect(() => same(value.with(4000, 7), value, 'value')).toThrow('Wrong value: byte 4000 is 7, not 0.')
  expect(() => same(value.subarray(1), value, 'value')).toThrow('Wrong value: it has 4999 bytes, not 5000.')
})
