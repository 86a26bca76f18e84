import { execFileSync } from 'node:child_process'
import { mkdirSync, readdirSync, readFileSync, readlinkSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { tempFolder } from '../testing/folders.js'
import { seededRandom } from '../testing/seeded-random.js'
import { STOWAGE, stowage } from '../testing/stowage.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { noise, randomTree } from '../testing/trees.js'
import { describeWithKubo, Kubo } from './kubo.js'

const ours = ({ path }, ...args) => stowage(['--repo', path, ...args])
const textOf = async (...args) => String((await ours(...args)).stdout).trim()
const linesOf = async (...args) => (await textOf(...args)).split('\n').sort()
const treeOf = (seed) => randomTree(join(tempFolder(), 'tree'), seededRandom(seed))
const latin1 = (text) => Buffer.from(text, 'latin1')

describeWithKubo('add beside Kubo', () => {
  it('buzhash cuts where Kubo does, also at its least and greatest sizes', async () => {
    const kubo = await Kubo.init()
    const folder = tempFolder()
    for (const size of [0, 1, 131_071, 131_072, 131_073, 524_289, 9_000_000])
      writeFileSync(join(folder, `noise-${size}`), noise('a', size))
    writeFileSync(join(folder, 'zeros'), Buffer.alloc(600_000))
    // With a period of three, the hash takes three values, so every chunk has the greatest size.
    writeFileSync(join(folder, 'pattern'), Buffer.alloc(1_200_000, 'abc'))
    for (const chunker of ['buzhash', 'default']) {
      const args = ['add', '-rn', '-s', chunker, folder]
      expect(await linesOf(kubo, ...args)).toEqual(await kubo.lines(...args))
    }
  })

  it.each([
    '--inline',
    '--inline --inline-limit=128 -w',
    '--inline --inline-limit=100 --cid-version=1 --chunker=size-90 --max-file-links=2',
    '--inline --inline-limit=0 --raw-leaves',
    '--inline --inline-limit=64 --trickle --hash=sha2-512 --preserve-mode',
    '--inline-limit=500',
    '--hash=SHA2-256 --max-directory-links=2',
    '--max-directory-links=0',
  ])('%s gives the same CIDs, and a DAG that Kubo keeps and reads', async (flags) => {
    const kubo = await Kubo.init()
    const tree = treeOf(3)
    mkdirSync(join(tree, 'small/inner/empty'), { recursive: true })
    for (const size of [0, 24, 25, 32, 33, 120, 121])
      writeFileSync(join(tree, `size-${size}`), noise('a', size))
    const args = ['add', '-rq', ...flags.split(' '), tree, join(tree, 'size-24'), join(tree, 'small')]
    const added = (await textOf(kubo, ...args)).split('\n')
    await kubo.text('repo', 'gc')
    expect(await kubo.text('pin', 'verify')).toBe('')
    expect(await kubo.lines('pin', 'ls', '-q', '--type=recursive')).toContain(added.at(-1))
    expect(added.sort()).toEqual(await kubo.lines(...args))
  })

  it('seeded ignore rules leave out the same names', async () => {
    const kubo = await Kubo.init()
    const folder = join(tempFolder(), 'a')
    const names = [
      'a',
      'b',
      'ab',
      'aab',
      'a.b',
      'a?',
      'a*',
      'a+',
      '#a',
      '!a',
      '.a',
      'a b',
      'a,b',
      'é',
      '1',
      '[a]',
      'a\nb',
      'A',
    ]
    for (const inner of ['', 'ba', 'ba/b.a']) {
      mkdirSync(join(folder, inner))
      for (const name of names) writeFileSync(join(folder, inner, name), name)
      writeFileSync(Buffer.concat([Buffer.from(join(folder, inner, 'a')), latin1('\xe9')]), '')
    }
    const plain = [
      '*',
      '*.b',
      '.*',
      'a*',
      '!a',
      '!*b',
      '/a',
      'ba/',
      'ba',
      'ba/a',
      'ba/**',
      '**/b',
      '/**/ab',
      'a?',
      'a,b',
      'ba/*.b',
    ]
    const odd = [
      '#a',
      '\\#a',
      '\\!a',
      '!!a',
      'a\\*',
      'a+b',
      'a++',
      '[ab]',
      '[!a]',
      'a[^b]',
      '[[:digit:]]',
      '\\pL',
      'a|b',
      '(',
      ' a ',
      'b\r',
    ]
    const parts = [...'ab*/.?!#\\[]()|+^$ ', '**', '{2}']
    const rulesFile = join(tempFolder(), 'rules')
    const compare = async (inFile, ...rules) => {
      writeFileSync(rulesFile, inFile.join('\n'))
      const args = [
        'add',
        '-rqnH',
        `--ignore-rules-path=${rulesFile}`,
        ...rules.map((rule) => `--ignore=${rule}`),
        folder,
      ]
      const [got, wanted] = await Promise.all([linesOf(kubo, ...args), kubo.lines(...args)])
      expect(got, JSON.stringify([inFile, rules])).toEqual(wanted)
    }
    for (const rule of thinned([...plain, ...odd], 8)) await compare(rule.startsWith('!') ? ['*'] : [], rule)
    for (const seed of thinned(upTo(12), 4)) {
      const random = seededRandom(seed)
      const pick = (items) => items[Math.floor(random() * items.length)]
      const rule = () => pick([pick(plain.slice(1)), pick(odd), pick(parts) + pick(parts) + pick(parts)])
      await compare([rule(), rule(), rule(), ''], rule(), rule())
    }
  })

  it.each([
    {},
    { CidVersion: 1, UnixFSRawLeaves: false, UnixFSChunker: 'size-700', UnixFSFileMaxLinks: 3 },
    { HashFunction: 'SHA2-512', UnixFSDAGLayout: 'trickle' },
    {
      UnixFSHAMTDirectorySizeThreshold: '1KiB',
      UnixFSHAMTDirectorySizeEstimation: 'block',
      UnixFSHAMTDirectoryMaxFanout: 16,
    },
    {
      UnixFSHAMTDirectorySizeThreshold: 100,
      UnixFSHAMTDirectorySizeEstimation: 'disabled',
      UnixFSDirectoryMaxLinks: 8,
    },
    { UnixFSHAMTDirectorySizeThreshold: 0, UnixFSPBNodeFieldOrder: 'data-first' },
  ])('follows Import %j when asked, and otherwise says that it does not', async (section) => {
    const kubo = await Kubo.init('unixfs-v1-2025')
    const isProfile = Object.keys(section).length === 0
    if (!isProfile) await kubo.text('config', '--json', 'Import', JSON.stringify(section))
    const tree = treeOf(2)
    for (const flags of [[], ['--trickle=false', '--raw-leaves', '-s', 'size-2000']]) {
      const args = ['add', '-rqH', ...flags, tree]
      const followed = await ours(kubo, ...args, '--use-import-config')
      expect(followed.stderr).toBe('')
      expect(String(followed.stdout).trim().split('\n').sort()).toEqual(await kubo.lines(...args))
    }
    const { stdout, stderr } = await ours(kubo, 'add', '-rQ', tree)
    expect(String(stdout).trim()).toBe(await (await Kubo.init()).text('add', '-rQ', tree))
    expect(stderr).toMatch(/^This repo's Import settings .* --use-import-config.*\n$/)
  })

  it('says nothing of Import settings that change no CID', async () => {
    const tree = treeOf(2)
    expect((await ours(await Kubo.init('unixfs-v0-2015'), 'add', '-rQ', tree)).stderr).toBe('')
    const kubo = await Kubo.init()
    await kubo.text('config', '--json', 'Import.CidVersion', '1')
    expect((await ours(kubo, 'add', '-rQ', '--cid-version=1', tree)).stderr).toBe('')
  })

  it('--cid-base prints the CIDs that Kubo prints, and leaves names as they are', async () => {
    const kubo = await Kubo.init()
    const file = join(tempFolder(), 'file')
    writeFileSync(file, 'text')
    const cid = await kubo.text('add', '-Q', file)
    const folder = join(tempFolder(), 'folder')
    mkdirSync(folder)
    writeFileSync(join(folder, cid), 'text')
    const root = await kubo.text('add', '-rQ', folder)
    for (const base of thinned(['k', 'base58btc'], 2)) {
      for (const args of [
        ['add', '-r', folder],
        ['add', '--cid-version=1', file],
        ['pin', 'ls', '-q'],
        ['block', 'stat', cid],
      ])
        expect(await linesOf(kubo, ...args, '--cid-base', base)).toEqual(
          await kubo.lines(...args, '--cid-base', base),
        )
      const listed = (await kubo.text('ls', '-s', root, '--cid-base', base)).split(/ +/)
      expect((await textOf(kubo, 'ls', '-s', root, '--cid-base', base)).split(/ +/)).toEqual(listed)
      expect(JSON.parse(await textOf(kubo, 'ls', '--json', root, '--cid-base', base))).toMatchObject({
        cid: listed[0],
        name: cid,
      })
    }
    const saved = await stowage(['--repo', kubo.path, 'get', cid, '--cid-base=base32'], { cwd: tempFolder() })
    expect(String(saved.stdout)).toBe(`Saved ${cid}\n`)
  })

  it.runIf(process.platform === 'linux').each([256 * 1024, 100])(
    'names that are not UTF-8 are added, listed, read and written byte for byte, with a shard threshold of %i',
    async (threshold) => {
      const kubo = await Kubo.init()
      await kubo.text('config', '--json', 'Import.UnixFSHAMTDirectorySizeThreshold', String(threshold))
      const folder = tempFolder()
      const names = [
        'ok.txt',
        'caf\xe9',
        'caf\xe8',
        'caf\xc3\xa9',
        'caf\xef\xbf\xbd',
        '\xed\xb3\xa9',
        '\xef\xbb\xbfa',
        '\xf0\x9f\x98',
        '\xf0\x9f\x98\x80',
        '\xff',
      ]
      mkdirSync(latin1(`${folder}/d\xe9`))
      for (const name of names) writeFileSync(latin1(`${folder}/d\xe9/${name}`), latin1(name))
      symlinkSync(latin1('caf\xe9'), latin1(`${folder}/d\xe9/link\xe9`))
      const root = await kubo.text('add', '-rQ', folder)
      expect(await textOf(kubo, 'add', '-rQn', '--use-import-config', folder)).toBe(root)
      expect(await textOf(kubo, 'ls', '-r', root)).toContain('d\\u{dce9}/link\\u{dce9} -> caf\\u{dce9}')

      // Only a shell can pass such bytes as arguments.
      const copy = tempFolder()
      const script = `e=$(printf '\\351'); stowage() { "$0" "$STOWAGE" "$@"; }
        stowage get ${root}/d$e >/dev/null && cd d$e && stowage cat ${root}/d$e/caf$e ${root}/d$e/ok.txt &&
        echo ${root}/d$e/caf$e | stowage cat && stowage add -Q --use-import-config caf$e`
      const env = { IPFS_PATH: kubo.path, STOWAGE }
      const printed = execFileSync('/bin/sh', ['-c', script, process.execPath], {
        cwd: copy,
        env,
        encoding: 'latin1',
      })
      writeFileSync(join(folder, 'same'), latin1('caf\xe9'))
      expect(printed).toBe(`caf\xe9ok.txtcaf\xe9${await kubo.text('add', '-Q', join(folder, 'same'))}\n`)
      expect(readdirSync(latin1(`${copy}/d\xe9`), 'latin1').sort()).toEqual([...names, 'link\xe9'].sort())
      for (const name of names) expect(readFileSync(latin1(`${copy}/d\xe9/${name}`), 'latin1')).toBe(name)
      expect(readlinkSync(latin1(`${copy}/d\xe9/link\xe9`), 'latin1')).toBe('caf\xe9')
      await ours(kubo, 'get', '--force', '-o', copy, root)
      expect(readdirSync(latin1(`${copy}/d\xe9`))).toHaveLength(names.length + 1)
    },
  )
})
