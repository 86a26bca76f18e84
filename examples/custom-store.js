// A store from four primitives, and the conformance suite on it. For a real database, copy sqlite/ instead.
// Run it with `node --test examples/custom-store.js`, with mocha, or with `vitest --globals`.
import { BaseDatastore } from '@stowage/datastore-core'
import { Key } from '@stowage/interface-datastore'
import { interfaceDatastoreTests } from '@stowage/interface-datastore-tests'

class MapDatastore extends BaseDatastore {
  // Keyed by hex, since two keys that are not UTF-8 can have the same toString().
  #entries = new Map()

  _get(key) {
    // A copy, because the result is the caller's own. undefined means absent.
    return this.#entries.get(key.toString('hex'))?.slice()
  }

  _put(key, value) {
    // A copy, because the caller may reuse its buffer.
    this.#entries.set(key.toString('hex'), new Uint8Array(value))
  }

  _delete(key) {
    this.#entries.delete(key.toString('hex'))
  }

  // The base selects, filters and sorts, and reads the values that a query needs.
  *_iterate() {
    yield Array.from(this.#entries.keys(), (hex) => ({ key: new Key(Buffer.from(hex, 'hex')) }))
  }
}

interfaceDatastoreTests({ setup: () => new MapDatastore() })
