// A case is some work, the contenders that do it, and targets. A contender's fields override the work's.
// `from` names a store in STORES to read; without it, a contender starts on an empty folder,
// or on what `prepare`, a change to its work that runs first, has left there. `input` names files in STORES to add.

import { NODE_24 } from '../interop/programs.js'
import { BACKUP_CASES } from './backup-cases.js'
import { FETCH_CASES, FETCH_STORES } from './fetch-cases.js'
import { GATEWAY_CASES, GATEWAY_STORES } from './gateway-cases.js'
import { KUBO_STORE_CASES, KUBO_STORES } from './kubo-store-cases.js'
import { PACK_CASES, PACK_STORES } from './pack-cases.js'
import { SERVICE_CASES } from './service-cases.js'
import { SHARED_CASES, SHARED_STORES } from './shared-cases.js'
import { faster, lean, responsive, within } from './targets.js'
import { VERSION_CASES, VERSION_STORES } from './version-cases.js'

const [SMALL, LARGE] = [{ size: 1024 }, { size: 256 * 1024 }]
const GIBIBYTE = { size: 2 ** 20, count: 1024 }
const TREE = { ...SMALL, count: 20_000 }
const READ = { ...SMALL, count: 200_000 }
const LEVEL = { ...SMALL, count: 50_000, sync: false }

/** Stores that are filled once, before the cases that read them. */
export const STORES = {
  repo: { driver: 'stowage', ...READ },
  'blockstore-fs': { driver: 'blockstore-fs', ...READ },
  bare: { driver: 'bare', ...READ },
  level: { driver: 'level', ...LEVEL },
  'datastore-level': { driver: 'level', ...LEVEL, peer: true },
  tenth: { driver: 'stowage', ...SMALL, count: 20_000 },
  few: { driver: 'stowage', ...SMALL, count: 5000 },
  many: { driver: 'stowage', ...SMALL, count: 500_000, streamed: true },
  file: { driver: 'files', ...GIBIBYTE },
  tree: { driver: 'files', ...TREE, tree: true },
  large: { driver: 'stowage', ...LARGE, count: 4000, streamed: true },
  ...FETCH_STORES,
  ...GATEWAY_STORES,
  ...KUBO_STORES,
  ...PACK_STORES,
  ...SHARED_STORES,
  ...VERSION_STORES,
}

const WRITERS = {
  'Stowage, sync off': { driver: 'stowage', sync: false },
  'Stowage, durable': { driver: 'stowage' },
  'Stowage, durable, no syncfs': { driver: 'stowage', syncfs: false },
  'blockstore-fs': { driver: 'blockstore-fs' },
  'go-ds-flatfs, sync off': { driver: 'go-stores', engine: 'flatfs', sync: false, needs: 'go' },
  'go-ds-flatfs, sync on': { driver: 'go-stores', engine: 'flatfs', sync: true, needs: 'go' },
  'bare calls, sync off': { driver: 'bare' },
  'bare calls, durable': { driver: 'bare', sync: true, needs: 'syncfs' },
}

const READERS = {
  Stowage: { driver: 'stowage', from: 'repo' },
  'blockstore-fs': { driver: 'blockstore-fs', from: 'blockstore-fs' },
  'bare calls': { driver: 'bare', from: 'bare' },
}

const reading = (name, title, work, times) => ({
  name,
  title,
  work: { ...READ, call: name, ...work },
  contenders: READERS,
  targets: [faster('Stowage', times, 'blockstore-fs'), responsive('Stowage')],
})

const growing = (name, title, call, [few, many]) => ({
  name,
  title,
  work: { driver: 'stowage', call, ...SMALL, streamed: true },
  contenders: { '20,000 blocks': { count: 20_000, ...few }, '200,000 blocks': { count: 200_000, ...many } },
  targets: [
    within('200,000 blocks', 12, '20,000 blocks'),
    responsive('200,000 blocks'),
    lean('200,000 blocks'),
  ],
})

// Helia needs Node 24, so both get that.
const HELIA = { driver: 'helia', node: NODE_24, needs: 'helia' }
const BESIDE_HELIA = { ...HELIA, driver: 'stowage-pins' }

const pinning = (name, title, work, ours = { Stowage: BESIDE_HELIA }) => ({
  name,
  title,
  work: { ...SMALL, count: 10_000, prepare: { call: 'fill' }, ...work },
  contenders: { ...ours, Helia: HELIA },
  targets: [faster(Object.keys(ours)[0], 15, 'Helia')],
})

const GARBAGE = { ...SMALL, driver: 'stowage-pins', call: 'gc', prepare: { call: 'fillForGc' } }

const FILE_STACKS = {
  Stowage: { driver: 'stowage-files', sync: false },
  'on blockstore-fs': { driver: 'js-unixfs' },
}

const byCommand = (name, title, work) => ({
  name,
  title,
  work: { call: 'addByCommand', prepare: { driver: 'stowage-files', call: 'init' }, ...work },
  contenders: { 'stowage add': { driver: 'stowage-files' }, 'ipfs add': { driver: 'kubo', needs: 'kubo' } },
  targets: [faster('stowage add', 1, 'ipfs add')],
})

const adapting = (call, title, work) => ({
  name: `adapter-${call}`,
  title: `${title}, through the adapter for Helia`,
  work: { driver: 'adapters', call, ...SMALL, count: 40_000, ...work },
  contenders: { adapted: { adapted: true }, 'the store itself': {} },
  targets: [faster('adapted', 0.9, 'the store itself')],
})

const [ADD_STREAM, CAT_STREAM] = [{ call: 'addStream' }, { call: 'cat', prepare: { call: 'addStream' } }]
const STREAMS = {
  'add, 1 GiB': ADD_STREAM,
  'cat, 1 GiB': CAT_STREAM,
  'add, 10 GiB': { ...ADD_STREAM, count: 10_240 },
  'cat, 10 GiB': { ...CAT_STREAM, count: 10_240 },
}

const treeWrites = (name, where, shape) => ({
  name,
  title: `Durable writes of 1 KiB into a tree of 10,000 files ${where}`,
  work: {
    driver: 'trees',
    call: 'write',
    prepare: { call: 'fill' },
    ...SMALL,
    ...shape,
    count: 1000,
    keys: 10_000,
  },
  contenders: {
    MFS: { width: 1 },
    'a tag': { width: 1, tag: 'tree' },
    Kubo: { width: 1, call: 'writeByRpc', needs: 'kubo' },
    'MFS, 64 in flight': { width: 64 },
    'a tag, 64 in flight': { width: 64, tag: 'tree' },
    'Kubo, 64 in flight': { width: 64, call: 'writeByRpc', needs: 'kubo' },
  },
  targets: ['MFS', 'a tag'].flatMap((ours) => [
    faster(ours, 2, 'Kubo'),
    faster(`${ours}, 64 in flight`, 10, 'Kubo, 64 in flight'),
  ]),
})

export const CASES = [
  {
    name: 'putMany-small',
    title: 'putMany, 1 KiB',
    work: { call: 'putMany', ...SMALL, count: 40_000 },
    contenders: WRITERS,
    targets: [
      faster('Stowage, sync off', 3, 'blockstore-fs'),
      faster('Stowage, sync off', 1, 'go-ds-flatfs, sync off'),
      faster('Stowage, durable', 1.5, 'blockstore-fs'),
      faster('Stowage, durable', 3, 'go-ds-flatfs, sync on'),
      responsive('Stowage, sync off'),
      responsive('Stowage, durable'),
    ],
  },
  {
    name: 'putMany-large',
    title: 'putMany, 256 KiB',
    work: { call: 'putMany', ...LARGE, count: 4000 },
    // For large files, flushing each in parallel is the quickest that bare calls get.
    contenders: { ...WRITERS, 'bare calls, durable': { driver: 'bare', call: 'put', width: 64 } },
    targets: [
      faster('Stowage, sync off', 1, 'blockstore-fs'),
      faster('Stowage, durable', 1, 'go-ds-flatfs, sync on'),
      responsive('Stowage, sync off'),
      responsive('Stowage, durable'),
    ],
  },
  {
    name: 'put',
    title: 'Durable put, 1 KiB, 64 in flight',
    work: { call: 'put', ...SMALL, count: 10_000, width: 64 },
    contenders: {
      Stowage: { driver: 'stowage' },
      'Stowage, no syncfs': { driver: 'stowage', syncfs: false },
      'flushing each file and folder': { driver: 'bare' },
    },
    targets: [faster('Stowage', 2, 'flushing each file and folder'), responsive('Stowage')],
  },
  reading('getMany', 'getMany, 1 KiB', { count: 30_000 }, 4),
  reading('get', 'One get at a time, 1 KiB', { count: 20_000 }, 2),
  reading('has', 'has, 64 in flight', { width: 64 }, 3),
  reading('list', 'Listing keys', {}, 4),
  {
    name: 'level-putMany',
    title: 'LevelDB putMany, 1 KiB',
    work: { driver: 'level', call: 'putMany', ...SMALL, count: 50_000 },
    contenders: {
      'Stowage, sync off': { sync: false },
      'datastore-level, sync off': { sync: false, peer: true },
      'Stowage, durable': { sync: true },
      'datastore-level, durable': { sync: true, peer: true, count: 10_000 },
    },
    targets: [
      faster('Stowage, sync off', 3, 'datastore-level, sync off'),
      faster('Stowage, durable', 3, 'datastore-level, durable'),
      responsive('Stowage, sync off'),
    ],
  },
  {
    name: 'level-getMany',
    title: 'LevelDB getMany, 1 KiB',
    work: { driver: 'level', call: 'getMany', ...LEVEL },
    contenders: { Stowage: { from: 'level' }, 'datastore-level': { from: 'datastore-level', peer: true } },
    targets: [faster('Stowage', 3, 'datastore-level'), responsive('Stowage')],
  },
  {
    name: 'query',
    title: 'Prefix query for 100 of 1,000,000 keys in memory',
    work: { driver: 'memory', call: 'query', keys: 1_000_000 },
    contenders: { Stowage: { count: 1000 }, 'datastore-core': { peer: true, count: 2 } },
    targets: [faster('Stowage', 100, 'datastore-core')],
  },
  {
    name: 'open',
    title: 'open and stat after a clean close',
    work: { driver: 'stowage', call: 'openAndStat' },
    contenders: {
      '5,000 blocks': { from: 'few', count: 5000 },
      '500,000 blocks': { from: 'many', count: 500_000 },
    },
    targets: [within('500,000 blocks', 2, '5,000 blocks')],
  },
  pinning('pin-folder', 'Pinning a folder of 10,000 files of 1 KiB', { call: 'pinFolder' }),
  pinning(
    'pin-each',
    'Pinning 10,000 files of 1 KiB, each with a pin of its own',
    { call: 'pinEach', width: 256 },
    {
      addMany: { ...BESIDE_HELIA, call: 'pinMany' },
      'add, 256 in flight': BESIDE_HELIA,
    },
  ),
  {
    name: 'pin-reopen',
    title: 'Opening a repo of 50,000 pins and finding one',
    work: { driver: 'stowage-pins', call: 'reopen', count: 50_000 },
    contenders: { 'after a close': {}, 'after a kill': { isKilled: true } },
    targets: [within('after a kill', 3, 'after a close')],
  },
  {
    name: 'gc',
    title: 'GC of 40,000 blocks, half of them pinned',
    work: { ...GARBAGE, count: 40_000 },
    contenders: {
      Stowage: {},
      'Stowage, beside a writer': { writes: true },
      Helia: HELIA,
      Kubo: { driver: 'kubo', needs: 'kubo', prepare: { driver: 'stowage-pins', call: 'fillForGc' } },
    },
    targets: [
      faster('Stowage', 1, 'Helia'),
      faster('Stowage', 1, 'Kubo'),
      { ours: 'Stowage, beside a writer', measure: 'wait', atMost: 5 },
      responsive('Stowage'),
    ],
  },
  {
    name: 'growth-gc',
    title: 'GC as the repo grows, half of it pinned',
    work: GARBAGE,
    contenders: { '100,000 blocks': { count: 100_000 }, '1,000,000 blocks': { count: 1_000_000 } },
    targets: [
      within('1,000,000 blocks', 12, '100,000 blocks'),
      { ours: '1,000,000 blocks', measure: 'memory', atMost: 300 },
    ],
  },
  {
    name: 'add',
    title: 'Adding a file of 1 GiB without flushes, in MiB',
    work: { call: 'add', input: 'file', ...GIBIBYTE },
    contenders: FILE_STACKS,
    targets: [faster('Stowage', 1.5, 'on blockstore-fs'), responsive('Stowage')],
  },
  {
    name: 'cat',
    title: 'Reading a file of 1 GiB, in MiB',
    work: { call: 'cat', input: 'file', ...GIBIBYTE, prepare: { call: 'add' } },
    contenders: FILE_STACKS,
    targets: [faster('Stowage', 2, 'on blockstore-fs'), responsive('Stowage')],
  },
  byCommand('command-file', 'The add command, durable and pinned: 1 GiB, in MiB', {
    input: 'file',
    ...GIBIBYTE,
  }),
  byCommand('command-tree', 'The add command, durable and pinned: 20,000 files of 1 KiB', {
    input: 'tree',
    ...TREE,
  }),
  treeWrites('tree-writes', 'in 100 directories', { directories: 100 }),
  treeWrites('tree-writes-sharded', 'in one sharded directory', { directories: 1 }),
  {
    name: 'file-memory',
    title: 'Memory for large files, durable and pinned, in MiB',
    work: { driver: 'stowage-files', ...GIBIBYTE },
    contenders: STREAMS,
    targets: Object.keys(STREAMS).map((ours) => ({ ours, measure: 'memory', atMost: 300 })),
  },
  adapting('putBlocks', 'Durable putMany of blocks'),
  adapting('getBlocks', 'getMany of blocks', { prepare: { call: 'putBlocks' } }),
  adapting('putPairs', 'Durable LevelDB putMany'),
  adapting('getPairs', 'LevelDB getMany', { prepare: { call: 'putPairs' } }),
  growing('growth-putMany', 'Streamed durable putMany, 1 KiB', 'putMany', []),
  growing('growth-getMany', 'Streamed getMany, 1 KiB', 'getMany', [{ from: 'tenth' }, { from: 'repo' }]),
  growing('growth-list', 'Streamed listing', 'list', [{ from: 'tenth' }, { from: 'repo' }]),
  {
    name: 'stream-large',
    title: 'Streaming 1 GiB in blocks of 256 KiB',
    work: { driver: 'stowage', ...LARGE, count: 4000, streamed: true },
    contenders: { putMany: { call: 'putMany' }, getMany: { call: 'getMany', from: 'large' } },
    targets: ['putMany', 'getMany'].flatMap((call) => [lean(call), responsive(call)]),
  },
  {
    name: 'slow-disk',
    title: 'On a slow disk, 1 KiB',
    work: { driver: 'stowage', ...SMALL, count: 5000, slow: true, needs: 'strace' },
    contenders: {
      putMany: { call: 'putMany', count: 2000 },
      getMany: { call: 'getMany', from: 'few' },
      has: { call: 'has', from: 'few', width: 64 },
      list: { call: 'list', from: 'few' },
    },
    targets: ['putMany', 'getMany', 'has', 'list'].map(responsive),
  },
  ...PACK_CASES,
  ...SHARED_CASES,
  ...BACKUP_CASES,
  ...KUBO_STORE_CASES,
  ...VERSION_CASES,
  ...SERVICE_CASES,
  ...FETCH_CASES,
  ...GATEWAY_CASES,
]
