// CAR files from Kubo, the IPLD specifications and the gateway conformance suite, with their published contents.
import { createReadStream, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { joined, namesOf, opened, rootOf } from '../packages/unixfs/test/repos.js'
import { pinsOf } from '../testing/dags.js'
import { all } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { describeWithFixtures, FIXTURES } from '../testing/requirements.js'

const HELLO = 'hello world\n'
const MULTIBLOCK = 'bafybeigcisqd7m5nf3qmuvjdbakl5bdnh4ocrmacaqkpuh77qjvggmt2sa'
const HAMT = 'single-layer-hamt-with-multi-block-files'

/** The number of blocks, the roots, and by path a file's text or size. */
const CARS = {
  'dir-with-files': [
    9,
    'bafybeihchr7vmgjaasntayyatmp5sv6xza57iy2h4xj7g46bpjij6yhrmy',
    { 'ascii.txt': 31, 'ascii-copy.txt': 31, 'hello.txt': HELLO, 'multiblock.txt': 1026 },
  ],
  'subdir-with-mixed-block-files': [
    10,
    'bafybeidh6k2vzukelqtrjsmd4p52cpmltd2ufqrdtdg6yigi73in672fwu',
    { 'subdir/hello.txt': HELLO, 'subdir/multiblock.txt': 1026 },
  ],
  'dag-pb': [
    4,
    'bafybeiegxwlgmoh2cny7qlolykdf7aq7g6dlommarldrbm7c4hbckhfcke',
    { 'foo.txt': 'Hello, IPFS!\n', 'foo/bar.txt': 'Hello, world!\n' },
  ],
  'v0-dagpb-leaves': [
    9,
    'QmT5W42oo38Bi4mL2aktaMyqu7tqj7xWCuZhmoTfo7XtiU',
    { 'sub1/hello.txt': 'abc123\n', 'sub2/hello.txt': 'xyz456\n' },
  ],
  [HAMT]: [
    243,
    'bafybeidbclfqleg2uojchspzd4bob56dqetqjsj27gy2cq3klkkgxtpn4i',
    { '1.txt': 1026, '1000.txt': 1026 },
  ],
  symlink: [3, 'QmWvY6FaqFMS89YAQ9NAPjVP4WZKA1qbHbicc9HeSKQTgt', { foo: 'content\n' }],
  'utf8-names': [
    10,
    'bafybeig6ka5mlwkl4subqhaiatalkcleo4jgnr3hqwvpmsqfca27cijp3i',
    { 'ą/ę/file-źł.txt': 34 },
  ],
  'dir-with-percent-encoded-filename': [
    2,
    'bafybeig675grnxcmshiuzdaz2xalm6ef4thxxds6o6ypakpghm5kghpc34',
    { 'Portugal%2C+España=Peninsula Ibérica.txt': 38 },
  ],
  'dir-with-dag-cbor-with-links': [
    9,
    'bafybeia264q44a3kmfc2otctzu4egp2k235o3t7mslz2yjraymp4nv6asi',
    { 'document/files/single': HELLO, 'document/files/multiblock': 1026 },
  ],
  'dag-cbor-traversal': [3, 'bafyreibs4utpgbn7uqegmd2goqz4bkyflre2ek2iwv743fhvylwi4zeeim'],
  'dag-json-traversal': [3, 'baguqeeram5ujjqrwheyaty3w5gdsmoz6vittchvhk723jjqxk7hakxkd47xq'],
  'carv1-basic': [
    8,
    'bafyreihyrpefhacm6kkp4ql6j6udakdit7g3dmkzfriqfykhjw6cad5lrm,bafyreidj5idub6mapiupjwjsyyxhyhedxycv4vihfsicm2vt46o7morwlm',
  ],
  'carv2-basic': [5, 'QmfEoLyB5NndqeKieExd1rtJzTduQUPEV8TwAYcUiy3H5Z'],
  'carv2-dag-cbor-diamond': [4, 'bafyreifrm6uf5o4dsaacuszf35zhibyojlqclabzrms7iak67pf62jygaq'],
}
const INCOMPLETE = {
  'file-3k-and-3-blocks-missing-block': [3, 'QmYhmPjhFjYFyaoiuNzYv8WGavpSRDwdHWe5B4M5du5Rtk'],
  'partial-dag-scope-entity': [1, 'QmPDC11yLAbVw3dX5jMeEuSdk4BiVjSd9X87zaYRdVjzW3'],
}

const pathOf = (name) => join(FIXTURES, 'car', `${name}.car`)

async function imported(name, options) {
  const { repo, fs } = await opened()
  const result = await fs.importCar(createReadStream(pathOf(name)), options)
  return { repo, fs, root: result.roots[0], ...result }
}

describeWithFixtures('published CAR files', () => {
  it('are all listed here', () => {
    expect(readdirSync(join(FIXTURES, 'car')).sort()).toEqual(
      Object.keys({ ...CARS, ...INCOMPLETE })
        .map((name) => `${name}.car`)
        .sort(),
    )
  })

  it.each(Object.entries(CARS))(
    '%s is imported, read and exported whole',
    async (name, [count, cids, files = {}]) => {
      const { repo, fs, root, roots, blocks } = await imported(name)
      expect([blocks, String(roots)]).toEqual([count, cids])
      expect(await pinsOf(repo)).toEqual(roots.map((cid) => `${cid} recursive`).sort())
      for (const [path, expected] of Object.entries(files)) {
        const bytes = await joined(fs.cat(`${root}/${path}`))
        expect(typeof expected === 'string' ? String(bytes) : bytes.length).toBe(expected)
      }
      const other = await opened()
      for (const root of roots) await other.fs.importCar(fs.exportCar(root))
      expect((await other.repo.stat()).numObjects).toBe(count)
    },
  )

  it.each(Object.entries(INCOMPLETE))('%s is imported only without a pin', async (name, [count, cid]) => {
    await expect(imported(name)).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG', problem: 'missing' })
    expect(await imported(name, { pin: false })).toMatchObject({
      blocks: count,
      root: expect.toSatisfy((root) => String(root) === cid),
    })
  })

  it('give what can be had of an incomplete file and directory', async () => {
    const file = await imported('file-3k-and-3-blocks-missing-block', { pin: false })
    for (const offset of [0, 2048])
      expect(await joined(file.fs.cat(file.root, { offset, length: 1024 }))).toHaveLength(1024)
    await expect(joined(file.fs.cat(file.root))).rejects.toThrow(
      'QmSNLTo6Wv9dfroVaw7MFYjLqf9ho7PKrgsjdzYDtv8h1W',
    )
    const { fs, root } = await imported('partial-dag-scope-entity', { pin: false })
    expect(await all(fs.ls(root, { stat: false }))).toHaveLength(29)
  })

  it.each(['dag-cbor-traversal', 'dag-json-traversal'])('%s has a path through its links', async (name) => {
    const { repo, fs, root } = await imported(name)
    const { cid, remainder } = await fs.resolve(`${root}/foo/link/bar/hello`)
    expect(remainder.at(-1)).toBe('hello')
    expect(Buffer.from(await repo.blocks.get(cid)).includes('this is not a link')).toBe(true)
  })

  it('has a sharded directory that is listed, and made again with the same CID', async () => {
    const { fs, root } = await imported(HAMT)
    const names = Array.from({ length: 1000 }, (_, n) => `${n + 1}.txt`)
    expect((await namesOf(fs.ls(root))).sort()).toEqual(names.toSorted())
    const { cid } = await fs.stat(`${root}/7.txt`)
    expect(String(cid)).toBe(MULTIBLOCK)
    const directory = await fs.directory(undefined, { cidVersion: 1, shardThreshold: 1 })
    for (const name of names) await directory.add(name, cid)
    expect(String(await directory.save())).toBe(String(root))
  })

  it.each([
    ['symlink', {}],
    ['utf8-names', { cidVersion: 1 }],
    ['dir-with-files', { cidVersion: 1, chunker: 'size-256' }],
  ])('%s gives the same CAR after a trip to disk', async (name, options) => {
    const { fs, root } = await imported(name)
    const path = join(tempFolder(), 'tree')
    await fs.writeTo(root, path)
    expect(await joined(fs.exportCar(await rootOf(fs.addPath(path, options))))).toEqual(
      readFileSync(pathOf(name)),
    )
  })
})
