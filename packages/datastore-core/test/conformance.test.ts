import { Key } from '@stowage/interface-datastore'
import {
  conformance as conformanceOfOne,
  conformanceOfVariants,
  IN_FULL,
  MEMORY_ABILITIES,
} from '../../../testing/conformance.js'
import { fill, key } from '../../../testing/data.js'
import {
  CachedDatastore,
  KeyTransformDatastore,
  MemoryDatastore,
  MountDatastore,
  NamespaceDatastore,
  NextToLast,
  Prefix,
  ShardingDatastore,
  Suffix,
  TieredDatastore,
} from '../src/index.js'
import { hooks, MapStore, OpenableStore } from './map-store.js'

const conformance = conformanceOfVariants(5)

const memory = () => new MemoryDatastore()
const without = (...names) => ({
  ...MEMORY_ABILITIES,
  ...Object.fromEntries(names.map((name) => [name, false])),
})
// The suite's keys fall on, under, between and beside these.
const MOUNT_POINTS = ['/a', '/', '/a/b', '/foo', '/n', '/b', '/w']
const mounted = (make) =>
  new MountDatastore(MOUNT_POINTS.map((prefix, at) => ({ prefix: key(prefix), datastore: make(at) })))

/** The suite on a wrapper over stores that can be broken and counted. */
function overMaps(name, wrap) {
  conformance(name, {
    ...hooks,
    abilities: {},
    async setup() {
      const inner = []
      const make = () => inner[inner.push(new OpenableStore()) - 1]
      return Object.assign(await wrap(make), { inner })
    },
    createSecondHandle({ inner }) {
      const rest = [...inner]
      return wrap(() => Object.assign(new OpenableStore(), { entries: rest.shift().entries }))
    },
  })
}

conformanceOfOne('MemoryDatastore', { setup: memory, abilities: MEMORY_ABILITIES, ...IN_FULL })
conformance('four primitives', { setup: () => new MapStore(), abilities: {}, ...hooks })
conformance('a store with a narrow key shape', {
  setup: () => new OpenableStore({ keyShape: { minSegments: 3, maxBytes: 64, textOnly: true } }),
  abilities: {},
})

conformance('one mount', {
  setup: () => new MountDatastore([{ prefix: key('/'), datastore: memory() }]),
  abilities: MEMORY_ABILITIES,
})
conformance('mounts of memory', {
  setup: () => mounted(memory),
  abilities: without('atomicBatch', 'transactions'),
})
conformance('mounts of ordered and unordered stores', {
  setup: () => mounted((at) => (at % 2 === 0 ? memory() : new OpenableStore())),
  abilities: { diskUsage: true, collectGarbage: true },
})
overMaps('mounts of plain stores', mounted)

conformance('a namespace with neighbours', {
  setup: async () =>
    new NamespaceDatastore(await fill(memory(), '/ap', '/app-x', '/app0', '/apple/a', '/a'), key('/app')),
  abilities: MEMORY_ABILITIES,
})
conformance('a namespace that is not UTF-8', {
  setup: () => new NamespaceDatastore(memory(), new Key(Uint8Array.of(0xff, 0x2f, 0xfe))),
  abilities: MEMORY_ABILITIES,
})
conformance('a namespace that two objects share', {
  setup() {
    const shared = memory()
    return Object.assign(new NamespaceDatastore(shared, key('/app')), { shared })
  },
  createSecondHandle: ({ shared }) => new NamespaceDatastore(shared, key('/app')),
  abilities: MEMORY_ABILITIES,
})
conformance('a namespace over a narrow store', {
  setup: () =>
    new NamespaceDatastore(new MapStore({ keyShape: { minSegments: 2, maxBytes: 100 } }), key('/app')),
  abilities: {},
})
overMaps('a namespace over a plain store', (make) => new NamespaceDatastore(make(), key('/app')))

const hex = {
  convert: (k) => key(Buffer.from(k.uint8Array()).reverse().toString('hex')),
  invert: (k) => new Key(Buffer.from(k.name(), 'hex').reverse()),
}
conformance('a key transform', {
  setup: () => new KeyTransformDatastore(memory(), hex),
  abilities: without('ordered'),
})
overMaps('a key transform over a plain store', (make) => new KeyTransformDatastore(make(), hex))

for (const shard of [new NextToLast(2), new Prefix(3), new Suffix(1)]) {
  conformance(`sharding by ${shard}`, {
    setup: () => ShardingDatastore.createOrOpen(memory(), shard),
    abilities: without('ordered'),
  })
}
overMaps('sharding over a plain store', (make) => ShardingDatastore.createOrOpen(make(), new NextToLast(2)))

conformance('tiers of memory', {
  setup: () => new TieredDatastore([memory(), memory()]),
  abilities: without('atomicBatch', 'compareAndSwap', 'transactions'),
})
conformance('memory over a plain store', {
  setup: () => new TieredDatastore([memory(), new OpenableStore()]),
  abilities: { diskUsage: true, collectGarbage: true },
})

conformance('a cache over memory', {
  setup: () => new CachedDatastore(memory()),
  abilities: MEMORY_ABILITIES,
})
conformance('a tiny cache over a plain store', {
  setup: () => new CachedDatastore(new OpenableStore(), { maxBytes: 1000 }),
  abilities: {},
})

conformance('wrappers upon wrappers', {
  setup: () =>
    new NamespaceDatastore(
      mounted(() => new TieredDatastore([memory(), new NamespaceDatastore(memory(), key('/x'))])),
      key('/a'),
    ),
  abilities: without('atomicBatch', 'compareAndSwap', 'transactions'),
})
