import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { describe, expect, it } from 'vitest'
import { failuresOf } from '../../../testing/conformance.js'
import { tempFolder } from '../../../testing/folders.js'
import { MemoryDatastore } from '../src/index.js'

const sound = MemoryDatastore.prototype

const BROKEN = [
  [
    'applies an atomic batch bit by bit',
    /part of a batch/,
    {
      async _write(writes) {
        for (const write of writes) await sound._write.call(this, [write])
      },
    },
  ],
  [
    'is not in key order',
    /comes in key order/,
    {
      _iterate(scan) {
        return sound._iterate.call(this, { ...scan, order: 'descending' })
      },
    },
  ],
  ['always takes up no space', /diskUsage/, { _diskUsage: () => 0 }],
  [
    'collects live entries',
    /collectGarbage/,
    {
      async _collectGarbage() {
        for await (const key of this.queryKeys({ limit: 1 })) await this.delete(key)
      },
    },
  ],
  ['declares check without having it', /^check/, { abilities: { check: true } }],
  [
    'keeps an expiry through a plain put',
    /getExpiration follows/,
    {
      _put(key, value) {
        this._putWithTtl(key, value, (this._getExpiration(key) ?? Infinity) - Date.now())
      },
    },
  ],
  [
    'compares and swaps in two steps',
    /exactly one wins/,
    {
      async compareAndSwap(key, _expected, next) {
        return !(await this.has(key)) && Boolean(await this.put(key, next))
      },
    },
  ],
  [
    'detects no conflict',
    /conflicts/,
    {
      _writeIf(_conditions, writes) {
        return sound._writeIf.call(this, [], writes)
      },
    },
  ],
  [
    'reports changes outside the selection',
    /watch yields/,
    {
      watch(_selector, options) {
        return sound.watch.call(this, {}, options)
      },
    },
  ],
]

describe('the suite fails a store that', () => {
  it.each(BROKEN)('%s', async (_, test, methods) => {
    const setup = () => Object.assign(new MemoryDatastore(), methods)
    expect(await failuresOf({ setup }, { only: test })).not.toEqual([])
  })
})

const { _writeProfile } = FlatfsDatastore.prototype

it.each([
  ['quickCount', () => ({ entries: 0, bytes: 10_000, estimated: false })],
  ['statEntry', () => ({ size: 3, modified: new Date(0) })],
  ['writeProfile', () => ({ ..._writeProfile(), usageOverhead: 0 })],
  ['storageFolders', () => [{ path: 'blocks', format: 'flatfs' }]],
])('the suite fails a store whose %s is wrong', async (ability, wrong) => {
  const failuresWith = (methods) =>
    failuresOf(
      { setup: () => Object.assign(new FlatfsDatastore(tempFolder()), methods) },
      { only: new RegExp(ability) },
    )
  expect(await failuresWith({})).toEqual([])
  expect(await failuresWith({ [`_${ability}`]: wrong })).toHaveLength(1)
})
