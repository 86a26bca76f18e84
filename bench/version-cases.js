import { faster, within } from './targets.js'

const VERSIONS = { driver: 'versions', size: 64 }

export const VERSION_STORES = {
  'small-tree': { ...VERSIONS, count: 1000 },
  'large-tree': { ...VERSIONS, count: 100_000 },
  'short-chain': { ...VERSIONS, count: 1000, chain: true },
  'long-chain': { ...VERSIONS, count: 300_000, chain: true },
}

const moving = (name, title, [small, large], work) => ({
  name,
  title,
  work: { ...VERSIONS, call: 'moveTag', ...work },
  contenders: { [small[0]]: { from: small[1] }, [large[0]]: { from: large[1] } },
  targets: [within(large[0], 2, small[0]), { ours: large[0], measure: 'reads', atMost: 50 }],
})

/** The same cost for each pin, within what two runs differ by. */
const ending = (name, title, call) => ({
  name,
  title,
  work: { ...VERSIONS, call, prepare: { call: 'pinEach' } },
  contenders: { '10,000 pins': { count: 10_000 }, '100,000 pins': { count: 100_000 } },
  targets: [faster('100,000 pins', 0.8, '10,000 pins')],
})

export const VERSION_CASES = [
  moving('tag-tree', "A tag's move after a one-file edit", [
    ['1,000 files', 'small-tree'],
    ['100,000 files', 'large-tree'],
  ]),
  moving(
    'tag-chain',
    "A tag's move to one more entry of a chain",
    [
      ['1,000 entries', 'short-chain'],
      ['300,000 entries', 'long-chain'],
    ],
    { chain: true },
  ),
  {
    name: 'versions',
    title: '500 versions of a folder of 20,000 files',
    work: { ...VERSIONS, call: 'keepVersions', count: 500, keys: 20_000 },
    contenders: { pins: {}, tags: { tags: true } },
    targets: ['pins', 'tags'].map((ours) => ({ ours, measure: 'datastore', atMost: 5 })),
  },
  ending('unpin', 'pins.rm of every pin, one at a time', 'removeEach'),
  ending('lapse', 'The first isPinned after every pin has lapsed', 'lapse'),
]
