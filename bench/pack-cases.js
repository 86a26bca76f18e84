// The packed store beside the fastest other stores. The form of a case is described in cases.js.
import { faster, responsive, within } from './targets.js'

const [SMALL, LARGE] = [{ size: 1024 }, { size: 256 * 1024 }]
const READ = { ...SMALL, count: 100_000 }
const MANY = { size: 256, streamed: true }

const PACK = { driver: 'stowage', blocks: 'pack', hasFewFiles: true }
const go = (engine, goroutines) => ({
  driver: 'go-stores',
  engine,
  goroutines,
  needs: 'go',
  hasFewFiles: true,
})
const LMDB = { driver: 'lmdb', needs: 'lmdb', hasFewFiles: true }

export const PACK_STORES = {
  pack: { ...PACK, ...READ },
  'go-ds-pebble': { ...go('pebble'), ...READ },
  'go-ds-badger': { ...go('badger'), ...READ },
  lmdb: { ...LMDB, ...READ },
  'pack of a million': { ...PACK, ...MANY, count: 1_000_000 },
  'pack of ten million': { ...PACK, ...MANY, count: 10_000_000 },
  'small pack': { ...PACK, ...SMALL, count: 5000 },
}

const PEERS = { 'go-ds-pebble': go('pebble', 2), 'go-ds-badger': go('badger', 2), lmdb: LMDB }
const WRITERS = { pack: PACK, ...PEERS, 'bare appends': { driver: 'appends', hasFewFiles: true } }

const smallWrites = (name, count) => ({
  name,
  title: `Durable putMany, ${count.toLocaleString('en-US')} blocks of 1 KiB`,
  work: { call: 'putMany', ...SMALL, count },
  // A million files would take it minutes, and it only gets slower as it grows.
  contenders: { ...WRITERS, 'blockstore-fs': { driver: 'blockstore-fs', count: 100_000 } },
  targets: [
    ...Object.keys(PEERS).map((peer) => faster('pack', 1.5, peer)),
    faster('pack', 15, 'blockstore-fs'),
    faster('pack', 0.5, 'bare appends'),
    responsive('pack'),
  ],
})

const reads = (call, title, more) => ({
  name: `pack-${call}`,
  title,
  work: { call, ...READ, isShuffled: true, width: 64 },
  contenders: {
    pack: { ...PACK, from: 'pack' },
    'go-ds-pebble': { ...go('pebble', 8), from: 'go-ds-pebble' },
    'go-ds-badger': { ...go('badger', 8), from: 'go-ds-badger' },
    lmdb: { ...LMDB, from: 'lmdb' },
  },
  targets: [
    faster('pack', 2, 'go-ds-pebble'),
    faster('pack', 2, 'go-ds-badger'),
    ...more,
    responsive('pack'),
  ],
})

const KUBO_PROFILES = ['flatfs', 'pebbleds', 'badgerds']

const adding = (name, title, work, times) => ({
  name,
  title,
  work: { call: 'addByCommand', prepare: { call: 'init' }, hasFewFiles: true, ...work },
  contenders: {
    'stowage add': { driver: 'stowage-files', blocks: 'pack' },
    ...Object.fromEntries(
      KUBO_PROFILES.map((profile) => [
        `ipfs add, ${profile}`,
        { driver: 'kubo', needs: 'kubo', profile, hasFewFiles: profile !== 'flatfs' },
      ]),
    ),
  },
  targets: KUBO_PROFILES.map((profile) => faster('stowage add', times, `ipfs add, ${profile}`)),
})

const [MILLION, TEN_MILLION] = [
  { from: 'pack of a million', keys: 1_000_000 },
  { from: 'pack of ten million', keys: 10_000_000 },
]

export const PACK_CASES = [
  smallWrites('pack-putMany', 100_000),
  smallWrites('pack-putMany-million', 1_000_000),
  {
    name: 'pack-putMany-large',
    title: 'Durable putMany, 4,000 blocks of 256 KiB',
    work: { call: 'putMany', ...LARGE, count: 4000 },
    contenders: {
      ...WRITERS,
      'go-ds-flatfs': { ...go('flatfs'), hasFewFiles: false },
      flatfs: { driver: 'stowage' },
    },
    targets: [
      ...[...Object.keys(PEERS), 'go-ds-flatfs'].map((peer) => faster('pack', 1, peer)),
      faster('pack', 0.8, 'bare appends'),
      responsive('pack'),
    ],
  },
  {
    name: 'pack-put',
    title: 'Durable put, 1 KiB, 64 in flight',
    work: { call: 'put', ...SMALL, width: 64 },
    contenders: { pack: { ...PACK, count: 100_000 }, flatfs: { driver: 'stowage', count: 20_000 } },
    targets: [faster('pack', 5, 'flatfs'), responsive('pack')],
  },
  reads('getMany', 'getMany in random order, 100,000 blocks of 1 KiB', [faster('pack', 1, 'lmdb')]),
  reads('has', 'has in random order, 64 in flight', []),
  {
    name: 'pack-disk',
    title: 'Disk use, 100,000 blocks of 1 KiB',
    work: { ...PACK, driver: 'pack', ...READ },
    contenders: {
      written: { call: 'fillAndMeasure' },
      'half collected': { call: 'collectAndMeasure', prepare: { driver: 'stowage-pins', call: 'fillForGc' } },
    },
    targets: [
      { ours: 'written', measure: 'disk', atMost: 1.15 },
      { ours: 'half collected', measure: 'disk', atMost: 1.3 },
    ],
  },
  {
    name: 'pack-gc',
    title: 'GC of 1,000,000 blocks, half of them pinned',
    work: { ...SMALL, count: 1_000_000, call: 'gc', prepare: { call: 'fillForGc' } },
    contenders: { pack: { ...PACK, driver: 'stowage-pins' }, flatfs: { driver: 'stowage-pins' } },
    targets: [faster('pack', 10, 'flatfs'), responsive('pack')],
  },
  adding(
    'pack-add-tree',
    'The add command: 20,000 files of 1 KiB',
    { input: 'tree', ...SMALL, count: 20_000 },
    3,
  ),
  adding(
    'pack-add-file',
    'The add command: 1 GiB, in MiB',
    { input: 'file', size: 2 ** 20, count: 1024 },
    1.5,
  ),
  {
    name: 'pack-growth',
    title: 'get in random order as the store grows, 256 bytes, 64 in flight',
    work: { ...PACK, ...MANY, driver: 'pack', call: 'lookUp', count: 50_000, width: 64 },
    contenders: { '1,000,000 blocks': MILLION, '10,000,000 blocks': TEN_MILLION },
    targets: [
      within('10,000,000 blocks', 2, '1,000,000 blocks'),
      { ours: '10,000,000 blocks', measure: 'memory', atMost: 400 },
    ],
  },
  {
    name: 'pack-open',
    title: 'Opening a repo of 10,000,000 blocks, and finding one',
    work: { ...PACK, ...MANY, driver: 'pack', call: 'open', ...TEN_MILLION },
    contenders: { 'after a close': {}, 'after a kill': { isKilled: true } },
    targets: ['after a close', 'after a kill'].flatMap((ours) => [
      { ours, measure: 'seconds', atMost: 1 },
      responsive(ours),
    ]),
  },
  {
    name: 'pack-slow-disk',
    title: 'The packed store on a slow disk, 1 KiB',
    work: { ...PACK, ...SMALL, count: 5000, slow: true, needs: 'strace', isShuffled: true },
    contenders: {
      putMany: { call: 'putMany', count: 50_000 },
      getMany: { call: 'getMany', from: 'small pack' },
      has: { call: 'has', from: 'small pack', width: 64 },
      list: { call: 'list', from: 'small pack' },
      gc: { driver: 'stowage-pins', call: 'gc', prepare: { call: 'fillForGc', slow: false } },
    },
    targets: ['putMany', 'getMany', 'has', 'list', 'gc'].map(responsive),
  },
]
