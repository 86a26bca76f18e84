import { BaseDatastore, MemoryDatastore } from '@stowage/datastore-core'
import { expect, it } from 'vitest'
import { conformance, failuresOf, IN_FULL } from '../../../testing/conformance.js'
import { describeSubtleFaults } from './subtle-faults.js'

/** One of any number of handles on a database in memory. */
class Handle extends BaseDatastore {
  constructor(database) {
    super({
      abilities: {
        ordered: true,
        atomicBatch: true,
        compareAndSwap: true,
        transactions: true,
        diskUsage: true,
        collectGarbage: true,
      },
      needsOpen: true,
    })
    this.database = database
  }

  _get(key) {
    this.#checkSound()
    return this.database._get(key)
  }

  _put(key, value) {
    this.#checkSound(key)
    this.database._writeIf([], [{ key, value }])
  }

  _delete(key) {
    this.#checkSound(key)
    this.database._delete(key)
  }

  _write(writes) {
    this._writeIf([], writes)
  }

  _writeIf(conditions, writes) {
    if (!this.database._writeIf(conditions, [])) return false
    const undo = writes.map(({ key }) => ({ key, value: this._get(key) ?? null }))
    try {
      for (const { key, value } of writes) {
        if (value === null) this._delete(key)
        else this._put(key, value)
      }
    } catch (error) {
      this.database._writeIf([], undo)
      throw error
    }
    return true
  }

  _iterate(scan) {
    this.#checkSound()
    return this.database._iterate(scan)
  }

  _collectGarbage() {}

  _diskUsage() {
    return this.database._diskUsage()
  }

  #checkSound(writtenKey) {
    if (this.isBroken || (writtenKey && this.brokenKey?.equals(writtenKey)))
      throw new Error('broken on purpose')
  }
}

const options = {
  setup: () => new Handle(new MemoryDatastore()),
  createSecondHandle: ({ database }) => new Handle(database),
  breakStore(store) {
    store.isBroken = true
  },
  breakWritesTo(store, key) {
    store.brokenKey = key
    return () => {
      store.brokenKey = undefined
    }
  },
}

conformance('the store that the faults are put into', { ...options, ...IN_FULL })
describeSubtleFaults(options)

it('fails a loop that goes on for ever without a result, where no runner keeps a time limit', async () => {
  function* _iterate() {
    for (;;) yield []
  }
  const setup = () => Object.assign(options.setup(), { _iterate })
  expect(await failuresOf({ setup, timeout: 20 }, { only: /^an empty query/ })).toHaveLength(1)
})

it.each([2000, { keys: 2000 }, { entries: 1000 }, { bytes: 1.5 }])(
  'refuses the option bulk: %j',
  async (bulk) => {
    await expect(failuresOf({ ...options, bulk })).rejects.toThrow(/^bulk/)
  },
)
