import {
  AbortError,
  byKey,
  InvalidKeyError,
  InvalidParametersError,
  InvalidValueError,
  Key,
  NotFoundError,
  OperationFailedError,
  PutFailedError,
} from '@stowage/interface-datastore'

/** The contract on a Map, with no code from datastore-core. Its small methods are there to be broken. */
export class PlainStore {
  entries = new Map()
  broken = false
  brokenKey = undefined
  valueReads = 0
  cursors = 0

  async open() {}
  async close() {}
  async [Symbol.asyncDispose]() {
    await this.close()
  }

  async put(key, value, options) {
    this.admit(options)
    const checked = this.key(key)
    if (!(value instanceof Uint8Array)) throw new InvalidValueError('Not bytes.')
    this.admitWrite(checked)
    await this.store(checked, value)
    return checked
  }

  async get(key, options) {
    this.admit(options)
    return this.read(this.find(key))
  }

  async has(key, options) {
    this.admit(options)
    return this.entries.has(this.id(this.key(key)))
  }

  async getSize(key, options) {
    this.admit(options)
    return this.find(key).value.length
  }

  async delete(key, options) {
    this.admit(options)
    this.admitWrite(this.key(key))
    this.entries.delete(this.id(this.key(key)))
  }

  putMany(pairs, options) {
    return this.each(pairs, options, ({ key, value }) => this.put(key, value, options))
  }

  getMany(keys, options) {
    return this.each(keys, options, async (key) => ({
      key: this.key(key),
      value: await this.get(key, options),
    }))
  }

  deleteMany(keys, options) {
    return this.each(keys, options, (key) => this.delete(key, options).then(() => this.key(key)))
  }

  batch() {
    const writes = []
    return {
      put: (key, value) => writes.push({ key, value }),
      delete: (key) => writes.push({ key }),
      commit: async (options) => {
        this.admit(options)
        await this.apply([...writes])
        writes.length = 0
      },
    }
  }

  query(query, options) {
    return this.select(query, options, (entry) =>
      query.keysOnly ? { key: entry.key } : { key: entry.key, value: this.read(entry) },
    )
  }

  queryKeys(query, options) {
    return this.select(query, options, ({ key }) => key)
  }

  async sync(options) {
    this.admit(options)
  }

  admit(options) {
    if (options?.signal?.aborted) throw new AbortError('Aborted.')
    if (this.broken) throw new OperationFailedError('Broken.', { cause: new Error('on purpose') })
  }

  admitWrite(key) {
    if (this.brokenKey?.equals(key)) throw new PutFailedError('Broken.', { cause: new Error('on purpose') })
  }

  key(key) {
    if (typeof key?.uint8Array !== 'function') throw new InvalidKeyError('Not a key.')
    return new Key(key.uint8Array())
  }

  id(key) {
    return key.toString('hex')
  }

  store(key, value) {
    this.entries.set(this.id(key), { key, value: value.slice() })
  }

  find(key) {
    const entry = this.entries.get(this.id(this.key(key)))
    if (entry === undefined) throw new NotFoundError(`No ${this.key(key)}.`)
    return entry
  }

  read({ value }) {
    this.valueReads++
    return value.slice()
  }

  apply(writes) {
    return Promise.all(writes.map(({ key, value }) => (value ? this.put(key, value) : this.delete(key))))
  }

  async *each(source, options, serve) {
    const aborted = new Promise((resolve) => options?.signal?.addEventListener('abort', resolve))
    const items = (async function* () {
      yield* source
    })()
    try {
      for (;;) {
        this.admit(options)
        const item = await Promise.race([items.next(), aborted])
        this.admit(options)
        if (item.done) return
        yield await serve(item.value)
      }
    } finally {
      items.return()
    }
  }

  matches(key, { prefix = '', under, range: { gt, gte, lt, lte } = {} }) {
    const within =
      (!gt || byKey(key, gt) > 0) &&
      (!gte || byKey(key, gte) >= 0) &&
      (!lt || byKey(key, lt) < 0) &&
      (!lte || byKey(key, lte) <= 0)
    return within && key.toString().startsWith(prefix) && (!under || key.isDescendantOf(under))
  }

  arrange(items, { filters = [], orders = [], offset = 0, limit }) {
    return items
      .filter((item) => filters.every((filter) => filter(item)))
      .sort((a, b) => [...orders, byKey].reduce((result, order) => result || order(a, b), 0))
      .slice(offset)
      .slice(0, limit)
  }

  async *select(query, options, itemOf) {
    const { prefix = '', filters = [], offset = 0, limit = 0 } = query
    const isSound = typeof prefix === 'string' && filters.every((filter) => typeof filter === 'function')
    if (!isSound || !Number.isInteger(offset) || limit < 0) throw new InvalidParametersError('Malformed.')
    this.admit(options)
    this.cursors++
    try {
      const selected = [...this.entries.values()].filter(({ key }) => this.matches(key, query))
      for (const item of this.arrange(selected.map(itemOf), query)) {
        this.admit(options)
        yield item
      }
    } finally {
      this.release()
    }
  }

  release() {
    this.cursors--
  }
}

export const hooks = {
  breakStore: (store) => {
    store.broken = true
  },
  countValueReads: (store) => store.valueReads,
  countOpenCursors: (store) => store.cursors,
  breakWritesTo(store, key) {
    store.brokenKey = key
    return () => {
      store.brokenKey = undefined
    }
  },
  createSecondHandle: ({ entries }) => Object.assign(new PlainStore(), { entries }),
}
