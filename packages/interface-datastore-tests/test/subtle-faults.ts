// Faults and limits in the primitives of a store that has `ordered`, `atomicBatch`, `compareAndSwap`,
// `transactions` and `collectGarbage`, whose `_write` calls `_writeIf`, and whose `_writeIf` calls `_put` and `_delete`.
import { InvalidValueError, Key, LimitExceededError } from '@stowage/interface-datastore'
import { describe, expect, it } from 'vitest'
import { failuresOf } from '../../../testing/conformance.js'

const MIB = 2 ** 20
const latin1 = (key) => key.toString('latin1')
const bytesIn = (writes) => writes.reduce((sum, { value }) => sum + (value?.length ?? 0), 0)

/** Up to `count` entries of a scan, after the first `offset`. */
function page(iterate, scan, count, offset = 0) {
  const entries = []
  for (const found of iterate({ ...scan, limit: undefined }))
    if (entries.push(...found) >= offset + count) break
  return entries.slice(offset, offset + count)
}

/** Pages by key. `step` is 1 to go on just after the last key, 0 to repeat it, and 2 to pass over the next. */
const paging = (size, order, step) => ({
  *_iterate(sound, scan) {
    if ((scan.order ?? 'ascending') !== order) return yield* sound(scan)
    for (let rest = scan, offset = 0; ; offset = step) {
      const entries = page(sound, rest, size, offset)
      yield entries
      if (entries.length < size) return
      const last = latin1(entries.at(-1).key)
      rest = order === 'descending' ? { ...scan, end: `${last}\0` } : { ...scan, start: last }
    }
  },
})

/** Pages by key. `boundAfter` gives the next page's bound from the last key, both as Latin-1 text. */
const resuming = (size, order, boundAfter) => ({
  *_iterate(sound, scan) {
    if ((scan.order ?? 'ascending') !== order) return yield* sound(scan)
    for (let rest = scan; ; ) {
      const entries = page(sound, rest, size)
      yield entries
      if (entries.length < size) return
      rest = { ...scan, [order === 'descending' ? 'end' : 'start']: boundAfter(latin1(entries.at(-1).key)) }
    }
  },
})

const withLastByte = (text, step) =>
  text.slice(0, -1) + String.fromCharCode(Math.max(0, text.charCodeAt(text.length - 1) + step))

const quietAfterFirstPage = (applies) => ({
  *_iterate(sound, scan) {
    let hasBegun = false
    try {
      for (const entries of paging(256, scan.order ?? 'ascending', 1)._iterate(sound, scan)) {
        yield entries
        hasBegun = true
      }
    } catch (error) {
      if (!hasBegun || !applies(scan)) throw error
    }
  },
})

const recoding = (bound, recode) => ({
  _iterate: (sound, scan) => sound({ ...scan, [bound]: recode(scan[bound]) }),
})

/** Takes a condition for met if `view` gives the same for the stored value and the expected one. */
const comparing = (view) => ({
  _writeIf(sound, conditions, writes) {
    const loosened = conditions.map(({ key, value }) => {
      const held = this._get(key)
      return {
        key,
        value: held && value && view(Buffer.from(held)) === view(Buffer.from(value)) ? held : value,
      }
    })
    return sound(loosened, writes)
  },
})

const dropping = (isWaste) => ({
  async collectGarbage(sound, options) {
    await sound(options)
    for await (const pair of this.query({})) if (isWaste(pair)) await this.delete(pair.key)
  },
})

const byOffset = (size, applies = () => true) => ({
  *_iterate(sound, scan) {
    if (!applies(scan)) return yield* sound(scan)
    for (let offset = 0; ; offset += size) {
      const entries = page(sound, scan, size, offset)
      yield entries
      if (entries.length < size) return
    }
  },
})

const inChunks = (size) => ({
  _write(sound, writes) {
    for (let at = 0; at < writes.length; at += size) sound(writes.slice(at, at + size))
  },
})

function cutKeys(length) {
  const cut = (sound, key, value) => sound(new Key(key.uint8Array().subarray(0, length)), value)
  return { _get: cut, _getSize: cut, _put: cut, _delete: cut }
}

const firstOf = (count) =>
  async function* (sound, items, options) {
    let served = 0
    for await (const result of sound(items, options)) {
      if (++served > count) return
      yield result
    }
  }

const LISTING = /every entry once, in each order/
const EXTENDING = /one key extends another/
const WRITING_LOOP = /whose loop writes/

// What is wrong with the store, the test that has to notice, and methods that get the sound one first.
const FAULTS = [
  ['does not roll an atomic batch back', /^an atomic batch applies nothing/, inChunks(1)],
  ['commits an atomic batch 1,000 writes at a time', /^an atomic batch of thousands/, inChunks(1000)],
  [
    'does not roll a transaction back',
    /^a transaction applies nothing/,
    {
      _writeIf: (sound, conditions, writes) =>
        sound(conditions, []) && writes.every((write) => sound([], [write])),
    },
  ],
  [
    'hides the failure of one write',
    /^putMany and deleteMany reject/,
    { _write: (sound, writes) => Promise.allSettled(writes.map(async (write) => sound([write]))) },
  ],
  [
    'takes a failed swap for a lost one',
    /^a swap that fails/,
    { compareAndSwap: (sound, ...args) => sound(...args).catch(() => false) },
  ],
  ...[100, 999, 4096, 10_000].map((count) => [
    `cuts a batch at ${count} writes`,
    /^a batch of thousands/,
    { _write: (sound, writes) => sound(writes.slice(0, count)) },
  ]),
  [
    'cuts a batch at 999 deletes',
    /^a batch of thousands/,
    { _write: (sound, writes) => sound(writes.filter(({ value }, at) => value !== null || at < 999)) },
  ],
  [
    'refuses a batch after it has applied 1,000 writes',
    /^a batch of thousands/,
    {
      _write(sound, writes) {
        sound(writes.slice(0, 1000))
        if (writes.length > 1000) throw new LimitExceededError('Too many writes.')
      },
    },
  ],
  ...[4, 16].map((mib) => [
    `cuts a batch at ${mib} MiB`,
    /^a batch of many megabytes/,
    { _write: (sound, writes) => sound(writes.filter((_, at) => bytesIn(writes.slice(0, at)) < mib * MIB)) },
  ]),
  [
    'cuts a transaction at 100 writes',
    /^a transaction of thousands/,
    { _writeIf: (sound, conditions, writes) => sound(conditions, writes.slice(0, 100)) },
  ],
  [
    'checks only 1,000 of the keys that a transaction read',
    /last of many keys/,
    { _writeIf: (sound, conditions, writes) => sound(conditions.slice(0, 1000), writes) },
  ],
  ...[1_000_000, MIB, 16 * MIB].map((size) => [
    `cuts values at ${size} bytes`,
    /^a value of any size/,
    { _put: (sound, key, value) => sound(key, value.subarray(0, size)) },
  ]),
  [
    'drops a value that it refuses to replace',
    /^a value of any size/,
    {
      _put(sound, key, value) {
        if (value.length <= MIB) return sound(key, value)
        this._delete(key)
        throw new InvalidValueError('Too large.')
      },
    },
  ],
  ...[2048, 65_535].map((length) => [
    `cuts keys at ${length} bytes`,
    /differ in their last byte/,
    cutKeys(length),
  ]),
  ['ends putMany at 10,000 keys', LISTING, { putMany: firstOf(10_000) }],
  ['ends getMany at 5,000 keys', LISTING, { getMany: firstOf(5000) }],
  ['ends deleteMany at 2,048 keys', /fed by the store's own query/, { deleteMany: firstOf(2048) }],
  ['ends a query at 10,000 keys', LISTING, { _iterate: (sound, scan) => page(sound, scan, 10_000) }],
  [
    'ends a query at 4 MiB',
    /carry many megabytes/,
    { query: (sound, query) => sound({ ...query, limit: Math.floor((4 * MIB) / 250_000) }) },
  ],
  ...['ascending', 'descending'].flatMap((order) => [
    [`has ${order} pages that overlap by one key`, LISTING, paging(1000, order, 0)],
    [`has ${order} pages with a gap of one key`, LISTING, paging(5000, order, 2)],
  ]),
  ...[
    ['the last key and a byte 1', 256, 'ascending', (last) => `${last}\x01`],
    ['the last key and a byte 255', 999, 'ascending', (last) => `${last}\xff`],
    ['the last key without its last byte', 256, 'descending', (last) => last.slice(0, -1)],
    [
      'the key before the last, and a byte 255',
      999,
      'descending',
      (last) => (last.endsWith('\0') ? last : `${withLastByte(last, -1)}\xff`),
    ],
  ].map(([bound, size, order, boundAfter]) => [
    `starts ${order} pages from ${bound}`,
    EXTENDING,
    resuming(size, order, boundAfter),
  ]),
  ...Object.entries({
    query: ({ keysOnly }) => !keysOnly,
    'query of keys': ({ keysOnly }) => keysOnly,
    'descending query': ({ order }) => order === 'descending',
  }).map(([what, applies]) => [
    `ends a ${what} quietly when a later page fails`,
    /fails after the first result/,
    quietAfterFirstPage(applies),
  ]),
  ...['start', 'end'].map((bound) => [
    `encodes the ${bound} of a scan as UTF-8 twice`,
    /bytes that are not ASCII/,
    recoding(bound, (text) => Buffer.from(text).toString('latin1')),
  ]),
  [
    'takes the start of a scan for UTF-8',
    /bounds that are not UTF-8/,
    recoding('start', (text) => Buffer.from(Buffer.from(text, 'latin1').toString()).toString('latin1')),
  ],
  ...Object.entries({
    'the first 64 bytes': (value) => value.toString('hex', 0, 64),
    'the length and the first 65,536 bytes': (value) => `${value.length} ${value.toString('hex', 0, 65_536)}`,
    'the length': (value) => value.length,
    'the text': (value) => value.toString(),
  }).map(([part, view]) => [
    `compares only ${part} of a value`,
    /compares every byte|any byte of a value/,
    comparing(view),
  ]),
  ...Object.entries({
    'empty values': ({ value }) => value.length === 0,
    'large values': ({ value }) => value.length > 65_536,
    'keys that look temporary': ({ key }) => latin1(key).endsWith('.tmp'),
  }).map(([what, isWaste]) => [
    `loses ${what} in collectGarbage`,
    /^collectGarbage keeps entries/,
    dropping(isWaste),
  ]),
  ['pages by offset, 1,000 at a time', /fed by the store's own query/, byOffset(1000)],
  ['pages by offset, 10,000 at a time', WRITING_LOOP, byOffset(10_000)],
  ['pages by offset when descending', WRITING_LOOP, byOffset(1000, ({ order }) => order === 'descending')],
  [
    'comes back to a key that was put again',
    WRITING_LOOP,
    {
      _put(sound, key, value) {
        if (this.given?.has(latin1(key))) this.written.push({ key })
        sound(key, value)
      },
      *_iterate(sound, scan) {
        this.given = new Set()
        this.written = []
        for (const entries of sound(scan)) {
          for (const { key } of entries) this.given.add(latin1(key))
          yield entries
        }
        yield this.written
      },
    },
  ],
  [
    'never ends a listing',
    /^an empty query gives|^byKey and byKeyDescending|first order is the primary/,
    {
      *_iterate(sound, scan) {
        while (page(sound, scan, 1).length > 0) yield* sound(scan)
      },
    },
  ],
  [
    'compares and swaps atomically only within one object',
    /two swaps through two handles/,
    {
      async _compareAndSwap(_sound, condition, write) {
        return (await this._writeIf([condition], [])) && this._writeIf([], [write])
      },
    },
  ],
  [
    'commits transactions atomically only within one object',
    /two transactions through two handles/,
    { _writeIf: async (sound, conditions, writes) => (await sound(conditions, [])) && sound([], writes) },
  ],
  [
    'remembers that a key was absent',
    /reads what the other has written/,
    {
      _has(sound, key) {
        this.answers ??= new Map()
        if (!this.answers.has(latin1(key))) this.answers.set(latin1(key), sound(key))
        return this.answers.get(latin1(key))
      },
    },
  ],
]

const refusing = (errorFor) => ({
  _put(sound, key, value) {
    if (value.length > MIB) throw errorFor('The value is too large.')
    sound(key, value)
  },
  _writeIf(sound, conditions, writes) {
    if (conditions.length + writes.length > 999 || bytesIn(writes) > 2 * MIB)
      throw errorFor('Too much at once.')
    return sound(conditions, writes)
  },
})

const SOUND = [
  [
    'refuses values and batches past its limits',
    /refused|megabytes|thousands/,
    refusing((why) => new LimitExceededError(why)),
  ],
  ["passes on its database's own refusals", /refused|megabytes|thousands/, refusing((why) => new Error(why))],
  ['has pages that neither overlap nor leave gaps', LISTING, paging(1000, 'descending', 1)],
  [
    'starts a page from the last key and a byte 0',
    EXTENDING,
    resuming(999, 'ascending', (last) => `${last}\0`),
  ],
  ['passes on the failure of a later page', /fails after the first result/, quietAfterFirstPage(() => false)],
  [
    'grows by pages of 64 KiB',
    /^diskUsage/,
    { _diskUsage: (sound) => Math.ceil((sound() + 1) / 65_536) * 65_536 },
  ],
]

/** Registers the tests, given the suite's options for the sound store. */
export function describeSubtleFaults(options) {
  function failuresWith(methods, only) {
    function changed(store) {
      for (const [name, method] of Object.entries(methods))
        store[name] = method.bind(store, store[name].bind(store))
      return store
    }
    const setup = () => changed(options.setup())
    const createSecondHandle = (store) => changed(options.createSecondHandle(store))
    return failuresOf({ ...options, setup, createSecondHandle }, { only })
  }

  describe('the suite fails a store that', () => {
    it.each(FAULTS)('%s', async (_, test, methods) => {
      expect(await failuresWith(methods, test)).toHaveLength(test.source.split('|').length)
    })
  })

  describe('the suite passes a store that', () => {
    it.each(SOUND)('%s', async (_, test, methods) => {
      expect(await failuresWith(methods, test)).toEqual([])
    })
  })
}
