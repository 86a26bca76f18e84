import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { LevelDatastore } from '@stowage/datastore-level'
import { BadgerReader, LevelDbReader, PebbleReader } from '@stowage/datastore-readers'
import { Key } from '@stowage/interface-datastore'
import { CID, Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { describe, expect, it } from 'vitest'
import { all } from '../testing/data.js'
import { snapshot, tempFolder } from '../testing/folders.js'
import { killAtEachStep } from '../testing/moves.js'
import { stowage } from '../testing/stowage.js'
import { describeWithKubo, Kubo } from './kubo.js'

const LONG = Array.from({ length: 120_000 }, (_, at) => at).join(' ')

const linesOf = ({ stdout }) => String(stdout).trim().split('\n').sort()
const on =
  ({ path }) =>
  (...args) =>
    stowage(['--repo', path, ...args], { mayFail: true })

function fileWith(text, path = join(tempFolder(), 'file')) {
  mkdirSync(dirname(path), { recursive: true })
  writeFileSync(path, text)
  return path
}

/** A repo with one of each thing that Kubo stores. */
async function filled(profile) {
  const kubo = await Kubo.init(profile)
  const site = dirname(fileWith(LONG, join(tempFolder(), 'site/long.txt')))
  const root = await kubo.text('add', '-rQ', '--pin-name=site', site)
  const loose = await kubo.text('block', 'put', fileWith('unpinned'))
  await kubo.text('pin', 'add', '-r=false', '--name=one', await kubo.text('block', 'put', fileWith('direct')))
  const inMfs = await kubo.text('add', '-Q', '--pin=false', '--to-files=/note', fileWith('in MFS'))
  const name = await kubo.text('key', 'gen', 'site')
  await kubo.text('name', 'publish', '--allow-offline', '--key=site', root)
  return { kubo, root, loose, inMfs, name }
}

const stateOf = async (kubo, name) => ({
  pins: await kubo.lines('pin', 'ls', '--names'),
  blocks: await kubo.lines('refs', 'local'),
  mfs: await kubo.text('files', 'stat', '--hash', '/'),
  keys: await kubo.lines('key', 'list', '-l'),
  record: await kubo.text('name', 'resolve', name),
  id: await kubo.text('id', '--format=<id>'),
})

describeWithKubo("Kubo's stores", () => {
  it.each(['flatfs', 'pebbleds', 'flatfs-pebbleds', 'badgerds'])(
    'reads a %s repo as Kubo does, and changes no byte of it',
    async (profile) => {
      const { kubo, root, loose, inMfs } = await filled(profile)
      const [pins, car] = [await kubo.lines('pin', 'ls', '--names'), await kubo.bytes('dag', 'export', root)]
      const blocks = await kubo.lines('refs', 'local')
      const mfsRoot = await kubo.text('files', 'stat', '--hash', '/')
      const { TotalSize, UniqueBlocks } = await kubo.json('dag', 'stat', '--progress=false', root)
      const [run, before] = [on(kubo), snapshot(kubo.path)]

      expect(linesOf(await run('pin', 'ls', '--names'))).toEqual(pins.map((line) => line.trim()))
      expect(linesOf(await run('block', 'ls'))).toEqual(blocks)
      expect(String((await run('cat', `${root}/long.txt`)).stdout)).toBe(LONG)
      expect(new Uint8Array((await run('dag', 'export', root)).stdout)).toEqual(car)
      expect(String(CID.decode((await run('ds', 'get', '/local/filesroot')).stdout))).toBe(mfsRoot)
      expect(await run('verify')).toMatchObject({ code: 0, stderr: expect.stringContaining('No fault') })
      const stat = JSON.parse((await run('--json', 'dag', 'stat', root)).stdout)
      expect(stat).toMatchObject({ blocks: UniqueBlocks, bytes: TotalSize })
      const garbage = linesOf(await run('gc', '--dry-run', '-q'))
      const { garbage: counted } = JSON.parse((await run('--json', 'stat', '--garbage')).stdout)
      const rows = String((await run('stat')).stdout).match(/^(Blocks|Datastore) .*/gm)
      expect(rows.map((row) => row.split(']  ')[1])).toEqual(
        profile.includes('flatfs')
          ? [`${blocks.length} blocks`, 'pins and records']
          : [`${blocks.length} blocks, with the pins and records`],
      )
      expect(snapshot(kubo.path)).toEqual(before)

      expect(garbage).toContain(loose)
      expect(counted.blocks).toBe(garbage.length)
      expect(garbage).toEqual(await kubo.lines('repo', 'gc', '-q'))
      expect(String((await run('cat', inMfs)).stdout)).toBe('in MFS')
    },
    60_000,
  )

  it.each([
    ['pebbleds', 'pebble', BadgerReader],
    ['badgerds', 'badger', PebbleReader],
  ])(
    'takes the folder of %s for no other store, and leaves it as it is',
    async (profile, name, OtherReader) => {
      const kubo = await Kubo.init(profile)
      const path = join(kubo.path, profile)
      const refusesAll = async () => {
        const before = snapshot(path)
        const refusal = `${path} is a ${name} database, not a`
        for (const Store of [LevelDbReader, LevelDatastore, OtherReader])
          await expect(new Store(path).open()).rejects.toThrow(refusal)
        await expect(LevelDatastore.salvage(path)).rejects.toThrow(refusal)
        expect(snapshot(path)).toEqual(before)
      }
      await refusesAll()
      if (name !== 'pebble') return
      // Format version 1 has CURRENT, as LevelDB does, and no markers.
      const markers = readdirSync(path).filter((file) => file.startsWith('marker.'))
      for (const marker of markers) rmSync(join(path, marker))
      fileWith(`${/MANIFEST-\d+/.exec(markers)}\n`, join(path, 'CURRENT'))
      await refusesAll()
    },
  )

  describe.each(['pebbleds', 'flatfs-pebbleds', 'badgerds'])('a %s repo', (profile) => {
    it('refuses writes with the way out, and is converted whole, by copy and in place', async () => {
      const { kubo, name } = await filled(profile)
      // Kubo keeps a store of the datastore's kind here, and fills it again by itself.
      fileWith('not LevelDB', join(kubo.path, 'provider-keystore/0/MANIFEST'))
      const [run, wanted] = [on(kubo), await stateOf(kubo, name)]
      const before = snapshot(kubo.path)
      const refusal = await run('add', fileWith('new'))
      expect(refusal).toMatchObject({ code: 1, stderr: expect.stringMatching(/stowage convert.*ipfs add/) })
      expect(snapshot(kubo.path)).toEqual(before)

      const copy = new Kubo(join(tempFolder(), 'copy'))
      expect(await run('convert', '--copy-to', copy.path)).toMatchObject({ code: 0, stderr: '' })
      const converted = await run('convert')
      const blocksStay = profile === 'flatfs-pebbleds'
      expect(converted).toMatchObject({
        code: 0,
        stderr: blocksStay ? expect.stringContaining('unread') : '',
      })
      expect(String(converted.stdout)).toContain(
        `Moved the ${blocksStay ? '' : 'blocks and the '}datastore. Removed ${profile.split('-').at(-1)} and provider-keystore.`,
      )
      for (const result of [copy, kubo]) {
        expect(readdirSync(result.path).filter((name) => /ds$|provider|\.to-/.test(name))).toEqual([])
        expect(await stateOf(result, name)).toEqual(wanted)
        expect(await result.text('repo', 'verify')).toMatch(/all blocks validated/)
        expect(await result.text('pin', 'verify')).toBe('')
        expect((await on(result)('add', fileWith('new'))).code).toBe(0)
      }
      expect((await run('convert')).code).toBe(2)
      expect((await run('convert', '--blocks', 'flatfs')).code).toBe(0)
    }, 60_000)

    it('has a way past a damaged block', async () => {
      const kubo = await Kubo.init(profile)
      const [run, cid] = [on(kubo), await kubo.text('block', 'put', '--pin', fileWith('sound'))]
      const name = String(Key.fromBinary(CID.parse(cid).multihash.bytes))
      await kubo.text('diag', 'datastore', 'put', `/blocks${name}`, 'wrong')
      const copy = () => run('convert', '--copy-to', join(tempFolder(), 'copy'))
      for (const refusal of [await copy(), await run('verify', '--set-aside')]) {
        expect(refusal.stderr).toMatch(/ipfs repo verify --drop.* deletes each damaged block for good/)
        expect(refusal.stderr).not.toContain('--set-aside')
      }
      await kubo.text('repo', 'verify', '--drop')
      expect((await copy()).code).toBe(0)
      expect((await run('convert', '--blocks', 'flatfs')).code).toBe(0)
      await run('block', 'put', fileWith('sound'))
      expect((await run('verify')).code).toBe(0)
      expect((await run('add', fileWith('new'))).code).toBe(0)
    }, 60_000)

    it('finishes a conversion that was killed at any step', async () => {
      const { kubo, root } = await filled(profile)
      const contentsAt = async (path) => {
        const repo = new Repo(path, { readOnly: true })
        await repo.open()
        const blocks = await all(repo.blocks.getMany(repo.blocks.list()))
        const entries = await all(
          repo.datastore.query({ filters: [({ key }) => !/^\/(blocks|stowage)\//.test(key)] }),
        )
        const text = Buffer.concat(await all(unixfs(repo).cat(`${root}/long.txt`))).toString()
        await repo.close()
        return { blocks: blocks.map(({ cid, bytes }) => `${cid} ${bytes.length}`).sort(), entries, text }
      }
      const wanted = await contentsAt(kubo.path)
      const steps = await killAtEachStep(kubo.path, 'repo.convert()', async (copy) => {
        await copy.convert()
        expect(await contentsAt(copy.path)).toEqual(wanted)
        expect(JSON.stringify(await copy.spec.get())).not.toMatch(/pebble|badger/)
      })
      expect(steps).toBeGreaterThan(4)
    }, 120_000)
  })

  it('reads and checks the files of ipfs add --nocopy, and names one that has changed or gone', async () => {
    const kubo = await Kubo.init()
    await kubo.text('config', '--json', 'Experimental.FilestoreEnabled', 'true')
    const file = fileWith(LONG, join(dirname(kubo.path), 'data/long.txt'))
    const [root, run] = [await kubo.text('add', '-Q', '--nocopy', file), on(kubo)]
    expect(String((await run('cat', root)).stdout)).toBe(LONG)
    expect(new Uint8Array((await run('dag', 'export', root)).stdout)).toEqual(
      await kubo.bytes('dag', 'export', root),
    )
    expect((await run('verify')).code).toBe(0)

    for (const [spoil, problem, words, count] of [
      [() => writeFileSync(file, `${LONG.slice(0, -1)}x`), 'damaged', 'has changed', 1],
      [() => rmSync(file), 'missing', 'is gone', 3],
    ]) {
      spoil()
      expect(await run('cat', root)).toMatchObject({
        code: 5,
        stderr: expect.stringMatching(`${file}.*${words}`),
      })
      const verified = await run('--json', 'verify')
      expect(verified.code).toBe(5)
      expect(linesOf(verified).map(JSON.parse)).toMatchObject(
        Array(count).fill({ problem, file, pins: [root] }),
      )
    }
    // The reference does not stand in for a copy.
    await run('add', '--raw-leaves', fileWith(LONG))
    expect(existsSync(file)).toBe(false)
    expect((await run('verify')).code).toBe(0)
  }, 60_000)
})
