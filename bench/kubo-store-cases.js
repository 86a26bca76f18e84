import { faster, within } from './targets.js'

const KUBO = { driver: 'kubo-stores', needs: 'kubo', size: 1024 }
const [BLOCKS, PINS] = [200_000, 100_000]
const ENGINES = { badger: 'badgerds', pebble: 'pebbleds' }
const READERS = ['leveldb', 'pebble', 'badger']

export const KUBO_STORES = {
  pins: { ...KUBO, count: PINS },
  'pins-large': { ...KUBO, count: 10 * PINS },
}
for (const [name, profile] of Object.entries(ENGINES)) {
  KUBO_STORES[name] = { ...KUBO, profile, count: BLOCKS }
  KUBO_STORES[`${name}-large`] = { ...KUBO, profile, count: 10 * BLOCKS }
}

const CONVERT = { call: 'convert', prepare: { call: 'copyInput' } }
const PIPE = { call: 'exportAndImport', prepare: { call: 'initKubo' } }
const RECURSIVE = { flags: ['--type=recursive'] }

const converting = (name) => ({
  name: `convert-${name}`,
  title: `From ${name} to flatfs and LevelDB, 1 KiB`,
  work: { ...KUBO, input: name, count: BLOCKS },
  contenders: {
    'stowage convert': CONVERT,
    'export and import, sync on': { ...PIPE, sync: true },
    'export and import, sync off': { ...PIPE, sync: false },
  },
  targets: ['on', 'off'].map((sync) => within('stowage convert', 0.5, `export and import, sync ${sync}`)),
})

const LARGE = {
  'convert from badger': { ...CONVERT, input: 'badger-large', count: 10 * BLOCKS },
  'convert from pebble': { ...CONVERT, input: 'pebble-large', count: 10 * BLOCKS },
  'pin ls': { call: 'listPins', from: 'pins-large', count: 10 * PINS },
}

export const KUBO_STORE_CASES = [
  ...Object.keys(ENGINES).map(converting),
  {
    name: 'pin-ls',
    title: 'pin ls beside a daemon',
    work: { ...KUBO, call: 'listPins', from: 'pins', count: PINS },
    contenders: {
      stowage: {},
      ipfs: { peer: true },
      'stowage, recursive only': RECURSIVE,
      'ipfs, recursive only': { ...RECURSIVE, peer: true },
    },
    targets: ['', ', recursive only'].map((which) => faster(`stowage${which}`, 1, `ipfs${which}`)),
  },
  {
    name: 'kubo-stores-memory',
    title: "Memory on Kubo's stores, at ten times the size",
    work: KUBO,
    contenders: LARGE,
    targets: Object.keys(LARGE).map((ours) => ({ ours, measure: 'memory', atMost: 300 })),
  },
  {
    name: 'readers-memory',
    title: 'Reading all of a store of over 20 GB',
    work: {
      driver: 'readers',
      needs: 'engines',
      call: 'readAll',
      prepare: { call: 'fill' },
      count: 400_000,
      hasFewFiles: true,
    },
    contenders: Object.fromEntries(READERS.map((engine) => [engine, { engine }])),
    targets: READERS.flatMap((ours) => [
      { ours, measure: 'store', atLeast: 20 },
      { ours, measure: 'memory', atMost: 300 },
      // The default of `maxOpenFiles`, and one for listing the folder.
      { ours, measure: 'files', atMost: 65 },
    ]),
  },
]
