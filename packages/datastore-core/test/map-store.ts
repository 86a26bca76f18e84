import { Key } from '@stowage/interface-datastore'
import { BaseDatastore } from '../src/index.js'

/** The four primitives and nothing else: unordered, slow by a varying number of ticks, and countable. */
export class MapStore extends BaseDatastore {
  entries = new Map()
  calls = []
  valueReads = 0
  cursors = 0
  broken = false
  brokenKey = undefined
  lastRead = undefined

  async step(name, ticks = 1) {
    this.calls.push(name)
    for (let tick = 0; tick < ticks; tick++) await null
    if (this.broken) throw new Error('the storage is broken')
  }

  async writeStep(name, key, ticks) {
    await this.step(name, ticks)
    if (this.brokenKey?.equals(key)) throw new Error('the key is broken')
  }

  async _get(key) {
    this.lastRead = key
    await this.step('get')
    this.valueReads++
    return this.entries.get(key.toString('hex'))?.slice()
  }

  async _put(key, value) {
    await this.writeStep('put', key, Math.min(100, value.length))
    this.entries.set(key.toString('hex'), value.slice())
  }

  async _delete(key) {
    await this.writeStep('delete', key)
    this.entries.delete(key.toString('hex'))
  }

  async *_iterate() {
    await this.step('iterate')
    this.cursors++
    try {
      for (const id of [...this.entries.keys()]) yield { key: new Key(Buffer.from(id, 'hex')) }
    } finally {
      this.cursors--
    }
  }
}

/** Holds a resource, so it needs `open`. */
export class OpenableStore extends MapStore {
  _open() {
    return this.step('open')
  }

  _close() {
    return this.step('close')
  }
}

/** The suite's hooks for a store, or a wrapper, with `inner` as its MapStores. */
export const hooks = {
  breakStore: (store) => {
    for (const inner of store.inner ?? [store]) inner.broken = true
  },
  // A read shows where a wrapper keeps the key.
  async breakWritesTo(store, key) {
    const inners = store.inner ?? [store]
    for (const inner of inners) inner.lastRead = undefined
    await store.has(key)
    for (const inner of inners) inner.brokenKey = inner.lastRead
    return () => {
      for (const inner of inners) inner.brokenKey = undefined
    }
  },
  countValueReads: (store) => (store.inner ?? [store]).reduce((sum, inner) => sum + inner.valueReads, 0),
  countOpenCursors: (store) => (store.inner ?? [store]).reduce((sum, inner) => sum + inner.cursors, 0),
}
