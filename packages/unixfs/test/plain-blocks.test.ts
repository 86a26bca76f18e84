import { BlockFormats } from '@stowage/dag'
import { MemoryDatastore } from '@stowage/datastore-core'
import { fromBlockstore } from '@stowage/helia'
import { FsBlockstore } from 'blockstore-fs'
import { describe, expect, it } from 'vitest'
import { encoded } from '../../../testing/dags.js'
import { all, block, bytes, text } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { unixfs } from '../src/index.js'
import { joined, namesOf, opened, rootOf } from './repos.js'

function inMap(map = new Map()) {
  return {
    get: (cid) => map.get(String(cid)),
    has: (cid) => map.has(String(cid)),
    put: (cid, bytes) => map.set(String(cid), bytes),
  }
}

async function open(store) {
  await store.open()
  return store
}

// Leaves this large are made in buffers that are used again.
const LARGE = Buffer.concat([1, 2, 3, 4, 5].map((fill) => Buffer.alloc(262_144, fill)))
const ENTRIES = [
  { path: 'top/large', content: LARGE },
  { path: 'top/inner/small', content: 'small' },
]

describe.each([
  ['a map', inMap],
  ['a store', () => new MemoryDatastore()],
  ['a Helia blockstore', () => open(new FsBlockstore(tempFolder()))],
  ['a Helia blockstore through the adapter', () => open(fromBlockstore(new FsBlockstore(tempFolder())))],
])('unixfs on %s', (_, make) => {
  it.each([0, 1])('adds, reads, edits and exports as on a repo (CID version %i)', async (cidVersion) => {
    const [fs, onRepo] = [unixfs(await make()), (await opened()).fs]
    const root = await rootOf(fs.addAll(ENTRIES, { cidVersion }))
    expect(root).toEqual(await rootOf(onRepo.addAll(ENTRIES, { cidVersion })))
    expect((await joined(fs.cat(`${root}/large`))).equals(LARGE)).toBe(true)
    expect(await all(fs.walk(root))).toEqual(await all(onRepo.walk(root)))

    const car = await joined(fs.exportCar(root))
    expect(car.equals(await joined(onRepo.exportCar(root)))).toBe(true)
    const other = unixfs(await make())
    await other.importCar(car)
    const directory = await other.directory(root)
    await directory.remove('large')
    expect(await namesOf(other.ls(await directory.save()))).toEqual(['inner'])
  })

  it('takes an absent block for not found', async () => {
    const fs = unixfs(await make())
    const { cid } = block('absent')
    for (const call of [() => all(fs.cat(cid)), () => fs.stat(cid)])
      await expect(call()).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
    await expect(all(fs.exportCar(cid))).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG' })
  })
})

it('reads from a source that has no put, and passes on its failures', async () => {
  const { get, has, put } = inMap()
  const { cid } = await unixfs({ get, has, put }).add('hello')
  expect(text(await joined(unixfs({ get, has }).cat(cid)))).toBe('hello')
  await expect(unixfs({ get, has }).add('more')).rejects.toMatchObject({ code: 'ERR_READ_ONLY' })
  const failing = { has, get: () => Promise.reject(new Error('offline')) }
  await expect(all(unixfs(failing).exportCar(cid))).rejects.toThrow('offline')
})

it("follows the codecs of the source's formats, and exports no damaged block", async () => {
  const leaf = block('leaf')
  const codec = { code: 0x300001, encode: bytes, decode: () => ({ next: leaf.cid }) }
  const root = encoded(codec, 'root')
  const blocks = { ...inMap(), formats: new BlockFormats({ codecs: [codec] }) }
  for (const { cid, bytes } of [root, leaf]) blocks.put(cid, bytes)
  expect(text(await joined(unixfs(blocks).cat(`${root.cid}/next`)))).toBe('leaf')
  blocks.put(leaf.cid, bytes('damaged'))
  await expect(all(unixfs(blocks).exportCar(root.cid))).rejects.toMatchObject({ code: 'ERR_DAMAGED_BLOCK' })
})

it('refuses a pin or a hold that it could not keep, and what is no source of blocks', async () => {
  const { repo } = await opened()
  for (const options of [{ pin: true }, { pin: { name: 'a' } }, { hold: repo.hold() }])
    await expect(unixfs(inMap()).add('a', options)).rejects.toMatchObject({ code: 'ERR_NOT_SUPPORTED' })
  expect(() => unixfs(repo.blocks)).toThrow('takes a Repo itself')
  expect(() => unixfs(new Map())).toThrow('String(cid)')
  for (const wrong of [undefined, 'path', {}]) expect(() => unixfs(wrong)).toThrow('get, put and has')
})
