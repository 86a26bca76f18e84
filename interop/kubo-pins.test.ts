import { randomBytes } from 'node:crypto'
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { CID } from 'multiformats/cid'
import { expect, it } from 'vitest'
import {
  cbor,
  collected,
  folder,
  hashesOf,
  inline,
  json,
  leaves,
  pinned,
  pinsOf,
  putAll,
  stored,
  tree,
} from '../testing/dags.js'
import { all, block, key } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { describeWithKubo, Kubo } from './kubo.js'

async function inStowage({ path }, work) {
  await using repo = new Repo(path)
  await repo.open()
  return await work(repo)
}

function files() {
  const path = tempFolder()
  mkdirSync(join(path, 'inner'))
  writeFileSync(join(path, 'inner/large'), randomBytes(600_000))
  writeFileSync(join(path, 'small'), randomBytes(10))
  return path
}

async function expectSound(kubo) {
  expect(await kubo.text('repo', 'verify')).toMatch(/all blocks validated/)
  expect(await kubo.text('pin', 'verify')).toBe('')
  expect(await inStowage(kubo, (repo) => all(repo.verify()))).toEqual([])
}

describeWithKubo('pins beside Kubo', () => {
  it("Kubo lists Stowage's pins with their names, keeps their blocks and MFS, and removes them", async () => {
    const kubo = await Kubo.init()
    const [direct, mfs, leaf] = [tree('direct'), tree('mfs'), block('leaf')]
    const mixed = [json(cbor(inline(folder(leaf)))), cbor(inline(folder(leaf))), leaf]
    const { cid } = mixed[0]
    const metadata = {
      text: 'é',
      whole: -3,
      large: 2 ** 40,
      part: 0.5,
      on: true,
      none: null,
      deep: [{ a: [] }],
    }
    const everything = await inStowage(kubo, async (repo) => {
      await pinned(repo, { cid, blocks: mixed }, { name: 'my docs', metadata, expiresAt: new Date(4e12) })
      await pinned(repo, direct, { recursive: false })
      await putAll(repo, [...mfs.blocks, ...leaves(3)])
      await repo.datastore.put(key('/local/filesroot'), mfs.cid.bytes)
      return pinsOf(repo, { type: 'all' })
    })
    expect(await kubo.lines('pin', 'ls')).toEqual(everything)
    expect(await kubo.text('pin', 'ls', '--name=docs', '--type=recursive')).toBe(`${cid} recursive my docs`)

    const removed = (await kubo.lines('repo', 'gc', '--quiet')).map((line) => CID.parse(line))
    expect(hashesOf(removed)).toEqual(hashesOf([...leaves(3), ...direct.blocks.slice(1)]))
    await expectSound(kubo)

    await kubo.text('pin', 'rm', String(cid), String(direct.cid))
    await inStowage(kubo, async (repo) => {
      expect(await repo.pins.isPinned(leaf.cid)).toBe(false)
      expect(await collected(repo)).toEqual(hashesOf([...mixed, direct.root]))
    })
  })

  it("Stowage lists Kubo's pins with their names, collects just what Kubo would, and removes them", async () => {
    const kubo = await Kubo.init()
    const add = (...flags) => kubo.text('add', '-rQ', ...flags, files())
    const named = await add('--pin-name=photos')
    const inlined = await add('--cid-version=1', '--inline')
    const [direct, inMfs] = [await add('--pin=false'), await add('--pin=false')]
    await kubo.text('pin', 'add', '--recursive=false', direct)
    await kubo.text('files', 'cp', `/ipfs/${inMfs}`, '/mine')
    const [everything, large] = [
      await kubo.lines('pin', 'ls'),
      await kubo.bytes('files', 'read', '/mine/inner/large'),
    ]

    await inStowage(kubo, async (repo) => {
      expect(await pinsOf(repo, { type: 'all' })).toEqual(everything)
      expect(await pinsOf(repo, { name: 'photos' })).toEqual([`${named} recursive`])
      expect((await collected(repo)).length).toBeGreaterThan(5)
      const indirect = CID.parse(
        everything.find((line) => line.startsWith('Qm') && line.endsWith('indirect')).split(' ')[0],
      )
      await expect(repo.blocks.delete(indirect)).rejects.toThrow(`the pin ${named} keeps it`)
    })
    expect(await kubo.text('repo', 'gc')).toBe('')
    expect(await kubo.bytes('files', 'read', '/mine/inner/large')).toEqual(large)
    await expectSound(kubo)

    await inStowage(kubo, async (repo) => {
      for (const cid of [named, inlined, direct]) await repo.pins.rm(CID.parse(cid), { free: true })
    })
    expect(await kubo.lines('pin', 'ls')).toEqual([
      'QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn recursive',
    ])
    expect(await kubo.text('repo', 'gc')).toBe('')
    await expectSound(kubo)
  })

  it('collects once Kubo has removed every pin', async () => {
    const kubo = await Kubo.init()
    const dag = await inStowage(kubo, (repo) => pinned(repo, tree('a')))
    await kubo.text('pin', 'rm', ...(await kubo.lines('pin', 'ls', '-q', '-t', 'recursive')))
    // Kubo's init has pinned the empty directory.
    expect(await inStowage(kubo, collected)).toEqual(hashesOf([...dag.blocks, folder()]))
  })

  it.each([
    ['made its datastore anew', 'replaced', (folder) => rmSync(folder, { recursive: true })],
    ['repaired its datastore by itself', 'salvaged', (folder, table) => rmSync(join(folder, table))],
  ])('refuses to collect after Kubo has %s', async (_, reason, harm) => {
    const kubo = await Kubo.init()
    const folder = join(kubo.path, 'datastore')
    await inStowage(kubo, (repo) => pinned(repo, tree('a')))
    const table = readdirSync(folder)
      .filter((name) => name.endsWith('.ldb'))
      .sort()
      .at(-1)
    await inStowage(kubo, (repo) => pinned(repo, tree('b')))
    harm(folder, table)
    expect(await kubo.text('pin', 'ls')).not.toContain(String(tree('a').cid))
    for (let opening = 0; opening < 2; opening++)
      await expect(inStowage(kubo, collected)).rejects.toMatchObject({ code: 'ERR_UNKNOWN_ROOTS', reason })
    await inStowage(kubo, (repo) => repo.pins.confirm())
    expect(await inStowage(kubo, collected)).toEqual(expect.arrayContaining(hashesOf(tree('a').blocks)))
  })

  it('refuses to collect after Kubo has dropped a damaged record of its log', async () => {
    const kubo = await Kubo.init()
    const folder = join(kubo.path, 'datastore')
    const cid = await kubo.text('add', '-rQ', files())
    const log = join(
      folder,
      readdirSync(folder).find((name) => name.endsWith('.log')),
    )
    writeFileSync(log, readFileSync(log).fill('X', 20, 24))
    expect(await kubo.text('pin', 'ls')).not.toContain(cid)
    await expect(inStowage(kubo, collected)).rejects.toMatchObject({ reason: 'salvaged' })
  })

  it('Kubo opens a repo that was converted, and refuses one whose pins it would not find', async () => {
    const kubo = await Kubo.init()
    await kubo.text('add', '-rQ', files())
    const [pins, blocks] = [await kubo.lines('pin', 'ls'), await inStowage(kubo, stored)]
    const repo = new Repo(kubo.path)
    for (const target of [{ shard: '/repo/flatfs/shard/v1/next-to-last/3' }, { blocks: 'levelds' }]) {
      await repo.convert(target)
      expect(await kubo.lines('pin', 'ls')).toEqual(pins)
      expect(await kubo.lines('refs', 'local')).toEqual(blocks)
    }
    await repo.convert({ datastore: new MemoryDatastore() })
    await expect(kubo.text('repo', 'gc')).rejects.toThrow(/unknown datastore type/)
  })
})
