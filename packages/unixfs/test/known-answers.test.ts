// The CIDs are those of IPIP-499, the UnixFS specification and Kubo's tests.
import { Repo } from '@stowage/repo'
import { expect, it } from 'vitest'
import { thinned } from '../../../testing/sweeps.js'
import { noisePieces } from '../../../testing/trees.js'
import { unixfs } from '../src/index.js'
import { rootOf } from './repos.js'

const V1 = { profile: 'unixfs-v1-2025' }
const cidOf = async (entry, options) =>
  String(
    await rootOf(
      unixfs(new Repo('nowhere')).addAll([{ path: 'name', ...entry }], { ...options, onlyHash: true }),
    ),
  )

it.each([
  [{}, 'chunk-v0-seed', 262_144, 'QmWmRj3dFDZdb6ABvbmKhEL6TmPbAfBZ1t5BxsEyJrcZhE'],
  [{}, 'chunk-v0-seed', 262_145, 'QmYyLxtzZyW22zpoVAtKANLRHpDjZtNeDjQdJrcQNWoRkJ'],
  [{}, 'v0-seed', 45_613_056, 'QmUbBALi174SnogsUzLpYbD4xPiBSFANF4iztWCsHbMKh2'],
  [V1, 'chunk-v1-seed', 1_048_576, 'bafkreiacndfy443ter6qr2tmbbdhadvxxheowwf75s6zehscklu6ezxmta'],
  [V1, 'chunk-v1-seed', 1_048_577, 'bafybeigmix7t42i6jacydtquhet7srwvgpizfg7gjbq7627d35mjomtu64'],
  // Each of these hashes a gibibyte.
  ...thinned(
    [
      [V1, 'v1-2025-seed', 1_073_741_824, 'bafybeihmf37wcuvtx4hpu7he5zl5qaf2ineo2lqlfrapokkm5zzw7zyhvm'],
      [V1, 'v1-2025-seed', 1_073_741_825, 'bafybeibdsi225ugbkmpbdohnxioyab6jsqrmkts3twhpvfnzp77xtzpyhe'],
    ],
    2,
    1,
  ),
])('%j gives its CID to the stream %s of %i bytes', async (options, seed, length, cid) => {
  expect(await cidOf({ content: noisePieces(seed, length) }, options)).toBe(cid)
})

const mtime = { secs: 1_604_320_482 }

it.each([
  [{ content: 'hello world' }, {}, 'Qmf412jQZiuVUtdgnB36FXFX7xg5V6KEbSJ4dpQuhkLyfD'],
  [{ content: 'hello world' }, V1, 'bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e'],
  [{ content: 'hello world\n' }, {}, 'QmT78zSuBmuS4z925WZfrqQ1qHaJ56DQaTfyMUF7F8ff5o'],
  [
    { content: 'hello world\n' },
    { cidVersion: 1 },
    'bafkreifjjcie6lypi6ny7amxnfftagclbuxndqonfipmb64f2km2devei4',
  ],
  [{ content: '' }, {}, 'QmbFMke1KXqnYyBBWxB74N4c5SBnJMVAiMNRcGu6x1AwQH'],
  [{ content: [] }, V1, 'bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku'],
  [
    { content: '' },
    { ...V1, rawLeaves: false },
    'bafybeif7ztnhq65lumvvtr4ekcwd2ifwgm3awq4zfr3srh462rwyinlb4y',
  ],
  [{}, {}, 'QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn'],
  [{}, V1, 'bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354'],
  [{ content: '', mode: 0o640 }, {}, 'QmQLgxypSNGNFTuUPGCecq6dDEjb6hNB5xSyVmP3cEuNtq'],
  [{ content: '', mtime }, {}, 'QmQ6kErEW8kztQFV8vbwNU8E4dmtGsYpRiboiLxUEwibvj'],
  [
    { content: '' },
    { mode: 0o640, mtime: new Date(1000 * mtime.secs) },
    'QmYkvboLsvLFcSYmqVJRxvBdYRQLroLv9kELf3LRiCqBri',
  ],
  [{ target: 'nothing', mtime }, {}, 'QmbJwotgtr84JxcnjpwJ86uZiyMoxbZuNH4YrdJMypkYaB'],
  [
    { target: 'nothing', mtime: { secs: 1_603_539_720 } },
    {},
    'QmV1Uot2gy4bhY9yvYiZxhhchhyYC6MKKoGV1XtWNmpCLe',
  ],
  [
    { target: 'nothing', mtime: { secs: 1_603_539_720, nsecs: 54_321 } },
    {},
    'QmPHYCxYvvHj6VxiPNJ3kXxcPsnJLDYUJqsDJWjvytmrmY',
  ],
])('gives its CID to %j with %j', async (entry, options, cid) => {
  expect(await cidOf(entry, options)).toBe(cid)
})
