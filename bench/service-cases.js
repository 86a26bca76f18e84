// The cases of history, etcd and the servers, in the form that cases.js describes.
import { RELEASE } from '../interop/programs.js'
import { faster, within } from './targets.js'

const ON_ETCD = { driver: 'etcd', needs: 'etcd', size: 1024 }

const single = (call) => ({
  name: `etcd-${call}`,
  title: `Single ${call}s on one member of etcd, 1 KiB`,
  work: { ...ON_ETCD, call },
  contenders: {
    Stowage: { width: 1, count: 3000 },
    etcd3: { width: 1, count: 3000, peer: true },
    'Stowage, 64 in flight': { width: 64, count: 10_000 },
    'etcd3, 64 in flight': { width: 64, count: 10_000, peer: true },
  },
  targets: [faster('Stowage', 0.9, 'etcd3'), faster('Stowage, 64 in flight', 0.9, 'etcd3, 64 in flight')],
})

const LOADS = {
  LevelDB: {},
  'one member of etcd': { needs: 'etcd', members: 1 },
  'three members': { needs: 'etcd', members: 3 },
}

export const SERVICE_CASES = [
  {
    name: 'history-latest',
    title: 'Reading the latest version of a key',
    work: { driver: 'history', call: 'latest', count: 20_000 },
    contenders: { 'of one': {}, 'of 100,000': { keys: 100_000 } },
    targets: [within('of 100,000', 2, 'of one')],
  },
  single('put'),
  single('get'),
  {
    name: 'etcd-putMany',
    title: 'putMany on one member of etcd, 1 KiB',
    work: ON_ETCD,
    contenders: {
      Stowage: { call: 'putMany', count: 30_000 },
      'etcd3, single puts': { call: 'put', width: 1, count: 3000, peer: true },
    },
    targets: [faster('Stowage', 10, 'etcd3, single puts')],
  },
  {
    name: 'serve',
    title: 'stowage serve under 32 clients, half of whose requests write 1 KiB',
    work: { driver: 'serve', call: 'load', size: 1024, count: 20_000, width: 32 },
    contenders: LOADS,
    targets: Object.keys(LOADS).map((ours) => ({ ours, measure: 'errors', atMost: 0 })),
  },
  {
    name: 'cluster-pins',
    title: 'One new pin at a time, until it is pinned, in a cluster that has many',
    work: { driver: 'cluster', call: 'pins', needs: 'etcd', size: 64, count: 500 },
    contenders: { '1,000 pins': { keys: 1000 }, '100,000 pins': { keys: 100_000 } },
    targets: [
      within('100,000 pins', 2, '1,000 pins'),
      { ours: '100,000 pins', measure: 'firstLine', atMost: 5 },
      { ours: '100,000 pins', measure: 'idleReads', atMost: 0 },
    ],
  },
  {
    name: 'cluster-import',
    title: 'Importing pins of one block into a cluster, until every copy is pinned',
    work: {
      driver: 'cluster',
      call: 'imports',
      needs: 'etcd',
      size: 64,
      count: 100_000,
      names: 'a',
      copies: 1,
    },
    contenders: {
      'one peer': {},
      'three peers, two copies': { names: 'abc', copies: 2 },
      'the first release, one peer': { needs: 'release', program: RELEASE.program, count: 10_000 },
    },
    targets: [faster('one peer', 10, 'the first release, one peer')],
  },
  {
    name: 'cluster-repair',
    title: "A lost peer's pins of 1 KiB, until they have their copies again",
    work: { driver: 'cluster', call: 'repair', needs: 'etcd', size: 1024, count: 10_000 },
    contenders: {
      cluster: {},
      'stowage fetch': { call: 'plainFetch' },
    },
    targets: [faster('cluster', 0.5, 'stowage fetch')],
  },
]
