import { randomBytes } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import * as dagCbor from '@ipld/dag-cbor'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { identity } from 'multiformats/hashes/identity'
import { expect, it } from 'vitest'
import { BUILT_IN_HASHERS } from '../packages/dag/src/hashes/hashers.js'
import { parseCid } from '../packages/dag/src/parse-cid.js'
import { carOf, cbor, encoded, hashesOf } from '../testing/dags.js'
import { block } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { gitCommit, gitObject, gitTree, hexOf } from '../testing/git-objects.js'
import { stowage } from '../testing/stowage.js'
import { thinned } from '../testing/sweeps.js'
import { describeWithKubo, Kubo } from './kubo.js'

const run = ({ path }, ...args) => stowage(args, { env: { IPFS_PATH: path }, mayFail: true })
const text = async ({ path }, ...args) =>
  String((await stowage(args, { env: { IPFS_PATH: path } })).stdout).trim()
const storedIn = async (kubo) => hashesOf((await kubo.lines('refs', 'local')).map((line) => CID.parse(line)))

/** Kubo refuses two files of one name. */
let files = 0
function fileOf(bytes) {
  const path = join(tempFolder(), `file${files++}`)
  writeFileSync(path, bytes)
  return path
}

/** Kubo takes CIDs with these, and has no code to work them out. */
const isOnlyAllowed = (name) => /^(keccak-(224|384)|blake2s-(?!256))/.test(name)
const NAMES = BUILT_IN_HASHERS.map(({ name }) => name).filter(
  (name) => name !== 'identity' && !isOnlyAllowed(name),
)
const SIZED = NAMES.filter((name) => /^blake2b-(?!256|512)/.test(name))

describeWithKubo('hash functions beside Kubo', () => {
  it('are those that Kubo lists, with its names and codes', async () => {
    const listed = await (await Kubo.init()).lines('cid', 'hashes', '--supported', '--numeric')
    expect(BUILT_IN_HASHERS.map(({ code, name }) => `${code} ${name}`).sort()).toEqual(
      listed.map((line) => line.trim().replace(/ +/, ' ')).sort(),
    )
  })

  it('give the CIDs of ipfs add --hash, and what Kubo has added is imported, kept and verified', async () => {
    const [kubo, ours] = await Promise.all([Kubo.init(), Kubo.init()])
    const folder = tempFolder()
    mkdirSync(join(folder, 'inner'))
    writeFileSync(join(folder, 'inner/large'), randomBytes(300_000))
    writeFileSync(join(folder, 'empty'), '')
    const cars = []
    for (const name of [...NAMES.filter((name) => !SIZED.includes(name)), ...thinned(SIZED, 20)]) {
      const add = ['add', '-rQ', '--hash', name, folder]
      const [cid, ourCid] = await Promise.all([kubo.text(...add), text(ours, ...add, '--only-hash')])
      expect(ourCid, name).toBe(cid)
      cars.push(fileOf(await kubo.bytes('dag', 'export', cid)))
    }
    await text(ours, 'dag', 'import', ...cars)
    await text(ours, 'gc')
    await kubo.text('repo', 'gc')
    expect(await storedIn(ours)).toEqual(await storedIn(kubo))
    expect((await run(ours, 'verify')).code).toBe(0)
    expect(await ours.text('pin', 'verify')).toBe('')
  }, 120_000)

  it('take the identity hash for as many bytes as Kubo does', async () => {
    const kubo = await Kubo.init()
    const add = ['add', '-Q', '--hash', 'identity', fileOf('small')]
    const put = (length) => ['block', 'put', '--mhtype', 'identity', fileOf('x'.repeat(length))]
    for (const args of [add, put(128)]) expect(await text(kubo, ...args)).toBe(await kubo.text(...args))
    await expect(kubo.text(...put(129))).rejects.toThrow(/digest too large/)
    expect((await run(kubo, ...put(129))).stderr).toMatch(/at most 128 bytes/)
  })

  it('give digests of the lengths that Kubo gives, and verify them', async () => {
    const kubo = await Kubo.init()
    const put = (name, length) => [
      'block',
      'put',
      '--mhtype',
      name,
      `--mhlen=${length}`,
      fileOf('some bytes'),
    ]
    for (const args of [
      put('blake3', 20),
      put('blake3', 128),
      put('shake-256', 33),
      put('blake2b-512', 32),
      put('sha3-256', -1),
    ])
      expect(await text(kubo, ...args)).toBe(await kubo.text(...args))
    expect((await run(kubo, 'verify')).code).toBe(0)
    for (const args of [put('blake3', 19), put('blake3', 129), put('sha2-256', 33)]) {
      await expect(kubo.text(...args)).rejects.toThrow(/digest too|length was too large|no such hash/)
      expect((await run(kubo, ...args)).stderr).toMatch(/can have 20 to/)
    }
  })
})

describeWithKubo('codecs beside Kubo', () => {
  const jose = (value) => encoded({ code: 0x85, encode: dagCbor.encode }, value)
  const bytes = Uint8Array.of(1, 2, 3)

  function signed() {
    const leaf = block('signed leaf')
    const payload = cbor(leaf)
    const signatures = [{ protected: bytes, signature: bytes }]
    return [jose({ payload: payload.cid.bytes, signatures }), payload, leaf]
  }

  function history() {
    const blobs = ['a', 'b', 'c', 'd', 'e'].map((content) => gitObject('blob', content))
    const inner = gitTree(['10', blobs[0]], ['9', blobs[1]], ['\xe8', blobs[2]], ['\xe9', blobs[3]])
    const trees = [gitTree(['inner', inner]), gitTree(['e', blobs[4]]), gitTree()]
    const [first, side] = [gitCommit(trees[1]), gitCommit(trees[2])]
    const person = 'A <a@example.com> 1 +0000'
    const merge = gitCommit(trees[0], [
      `parent ${hexOf(first)}`,
      `mergetag object ${hexOf(side)}\n type commit\n tag v0\n tagger ${person}\n \n Side`,
      'gpgsig -----BEGIN PGP SIGNATURE-----\n \n AAAA\n -----END PGP SIGNATURE-----',
    ])
    const tag = gitObject(
      'tag',
      `object ${hexOf(merge)}\ntype commit\ntag v1\ntagger ${person}\n\nobject of a message\n`,
    )
    return [tag, merge, first, side, ...trees, inner, ...blobs]
  }

  it.each([
    ['a signed dag-jose object', signed()],
    ['an encrypted dag-jose object', [jose({ ciphertext: bytes, iv: bytes, protected: bytes, tag: bytes })]],
    [
      'a dag-jose object with headers, and text for bytes',
      [
        jose({
          ciphertext: 'AQID',
          unprotected: { a: [1, 0.5, bytes] },
          recipients: [{ header: { alg: 'dir' } }, {}],
        }),
      ],
    ],
    [
      'a JWS in base64url',
      [jose({ payload: Buffer.from(block('a').cid.bytes).toString('base64url') }), block('a')],
    ],
    ['a git history', history()],
  ])("GC keeps of %s what Kubo's keeps, and the export is Kubo's", async (_, blocks) => {
    const [kubo, ours] = await Promise.all([Kubo.init(), Kubo.init()])
    const root = String(blocks[0].cid)
    const car = fileOf(await carOf([blocks[0]], [...blocks, block('garbage')]))
    for (const repo of [kubo, ours]) await repo.text('dag', 'import', car)
    await Promise.all([kubo.text('repo', 'gc'), text(ours, 'gc')])

    expect(await storedIn(ours)).toEqual(await storedIn(kubo))
    expect(await storedIn(ours)).toEqual(expect.arrayContaining(hashesOf(blocks)))
    expect((await text(ours, 'pin', 'ls')).split('\n').sort()).toEqual(await kubo.lines('pin', 'ls'))
    expect((await run(ours, 'block', 'rm', String(blocks.at(-1).cid))).stderr).toMatch(/pin/)
    expect((await run(ours, 'verify')).code).toBe(0)
    expect(new Uint8Array((await run(ours, 'dag', 'export', root)).stdout)).toEqual(
      await kubo.bytes('dag', 'export', root),
    )
  })

  it.each([
    ['a JWS whose payload is no CID', jose({ payload: bytes })],
    ['a JWE with an unknown field', jose({ ciphertext: bytes, other: 1 })],
    ['a JWS whose link is null', jose({ link: null, payload: gitTree().cid.bytes })],
    ['a JWS that lacks a signature', jose({ payload: gitTree().cid.bytes, signatures: [{}] })],
    ['a JWE whose tag is a number', jose({ ciphertext: bytes, tag: 1 })],
    [
      'a JWE with a boolean in a header',
      jose({ ciphertext: bytes, recipients: [{ header: { b64: false } }] }),
    ],
    ['a git tree with one name twice', gitTree(['a', gitTree()], ['a', gitTree()])],
    ['a commit whose author has no address', gitCommit(gitTree(), ['author A<a@example.com> 1 +0000'])],
    ['a tag whose tagger has no address', gitObject('tag', `object ${hexOf(gitTree())}\ntagger A 1 +0000\n`)],
    [
      'a commit whose signature lacks its empty line',
      gitCommit(gitTree(), ['gpgsig -----BEGIN PGP SIGNATURE-----\n AAAA\n -----END PGP SIGNATURE-----']),
    ],
    ['a git object of no known type', gitObject('note', '')],
    [
      'a commit signed with SSH',
      gitCommit(gitTree(), ['gpgsig -----BEGIN SSH SIGNATURE-----\n AAAA\n -----END SSH SIGNATURE-----']),
    ],
  ])('neither pins %s', async (_, root) => {
    const kubo = await Kubo.init()
    await text(kubo, 'dag', 'import', '--no-pin-roots', fileOf(await carOf([root], [root, gitTree()])))
    await expect(kubo.text('pin', 'add', String(root.cid))).rejects.toThrow(/Error: pin/)
    expect((await run(kubo, 'pin', 'add', String(root.cid))).stderr).toMatch(/undecodable/)
  })

  it.each([
    ['json', '{"a":1,"a":2}'],
    ['cbor', Uint8Array.of(0xa1, 1, 2)],
  ])(
    'a %s block that Kubo cannot decode stops its GC, until the pin is made direct',
    async (codec, content) => {
      const kubo = await Kubo.init()
      const cid = await text(kubo, 'block', 'put', '--pin', '--cid-codec', codec, fileOf(content))
      await expect(kubo.text('repo', 'gc')).rejects.toThrow(`could not retrieve links for ${cid}`)
      await text(kubo, 'pin', 'rm', cid)
      await text(kubo, 'pin', 'add', '--recursive=false', cid)
      expect(await kubo.text('repo', 'gc')).not.toContain(cid)
    },
  )
})

describeWithKubo('CIDs beside Kubo', () => {
  const raw = (multihash) => ({ cid: CID.createV1(0x55, multihash) })

  it.each([
    ['an identity CID of 129 bytes', raw(identity.digest(new Uint8Array(129))), /holds 129 bytes/],
    ['a hash of 19 bytes', raw(create(0x12, new Uint8Array(19))), /has 19 bytes/],
    ['a hash of 129 bytes', raw(create(0x1e, new Uint8Array(129))), /has 129 bytes/],
    ['MD5 padded to 20 bytes', raw(create(0xd5, new Uint8Array(20))), /0xd5 is unknown/],
  ])("neither pins a link to %s, so Kubo's GC still runs", async (_, link, reason) => {
    const kubo = await Kubo.init()
    const root = cbor(link)
    const car = fileOf(await carOf([root], [root]))
    await expect(kubo.text('dag', 'import', car)).rejects.toThrow(/digest too|insecure hash/)
    expect(await run(kubo, 'dag', 'import', car)).toMatchObject({
      code: 5,
      stderr: expect.stringMatching(reason),
    })
    expect(await kubo.text('repo', 'gc')).toMatch(/removed/)
  })

  it('neither pins a link of version 0 with a shortened hash', async () => {
    const kubo = await Kubo.init()
    const empty = await text(kubo, 'block', 'put', '--cid-codec=dag-pb', '--mhlen=20', fileOf(''))
    const root = cbor({ cid: CID.decode(CID.parse(empty).multihash.bytes) })
    await text(kubo, 'dag', 'import', '--no-pin-roots', fileOf(await carOf([root], [root])))
    await expect(kubo.text('pin', 'add', String(root.cid))).rejects.toThrow(/invalid cid/)
    expect((await run(kubo, 'pin', 'add', String(root.cid))).stderr).toMatch(/version 0 needs 32/)
  })

  it("both pin an identity CID of 128 bytes, and a direct pin of a longer one does not stop Kubo's GC", async () => {
    const kubo = await Kubo.init()
    const [fits, tooLong] = [128, 129].map((length) => raw(identity.digest(new Uint8Array(length))))
    await text(kubo, 'dag', 'import', fileOf(await carOf([cbor(fits)], [cbor(fits), block('garbage')])))
    await text(kubo, 'pin', 'add', '--recursive=false', String(tooLong.cid))
    expect(await kubo.text('repo', 'gc')).toContain(String(block('garbage').cid))
  })

  it('both pin one DAG from two CARs', async () => {
    const [kubo, ours] = await Promise.all([Kubo.init(), Kubo.init()])
    const leaf = block('leaf')
    const cars = [await carOf([cbor(leaf)], [cbor(leaf)]), await carOf([cbor(leaf)], [leaf])].map(fileOf)
    await Promise.all([kubo.text('dag', 'import', ...cars), text(ours, 'dag', 'import', ...cars)])
    expect(await ours.lines('pin', 'ls')).toEqual(await kubo.lines('pin', 'ls'))
  })

  it('a CID is read in every base that Kubo writes', async () => {
    const kubo = await Kubo.init()
    const { cid } = block('any')
    const bases = (await kubo.lines('multibase', 'list')).filter((name) => name !== 'identity')
    expect(bases).toContain('base256emoji')
    for (const base of bases)
      expect(String(parseCid(await kubo.text('cid', 'format', '-b', base, String(cid)))), base).toBe(
        String(cid),
      )
  })
})
