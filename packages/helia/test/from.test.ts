import { join } from 'node:path'
import { MemoryDatastore, MountDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { FsBlockstore } from 'blockstore-fs'
import { MemoryDatastore as TheirMemory } from 'datastore-core'
import { FsDatastore as TheirFs } from 'datastore-fs'
import { LevelDatastore as TheirLevel } from 'datastore-level'
import { Key as TheirKey } from 'interface-datastore'
import { describe, expect, it } from 'vitest'
import { conformance } from '../../../testing/conformance.js'
import { collected, hashesOf, pinned, pinsOf, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, bytes, errorOf, fill, key, keysOf, systemError } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { fromBlockstore, fromDatastore } from '../src/index.js'

function breakable(theirs) {
  const breakAll = () => {
    for (const call of ['get', 'has', 'put', 'delete', 'batch', 'query', 'queryKeys'])
      theirs[call] = () => {
        throw systemError('EIO')
      }
  }
  const breakWritesTo = (broken) => {
    const { put, delete: remove, batch } = theirs
    const guarded =
      (target, write) =>
      (key, ...rest) => {
        if (String(key) === String(broken)) throw systemError('EIO')
        return write.call(target, key, ...rest)
      }
    theirs.put = guarded(theirs, put)
    theirs.delete = guarded(theirs, remove)
    theirs.batch = () => {
      const own = batch.call(theirs)
      return { put: guarded(own, own.put), delete: guarded(own, own.delete), commit: () => own.commit() }
    }
    return () => Object.assign(theirs, { put, delete: remove, batch })
  }
  return Object.assign(fromDatastore(theirs), { breakAll, breakWritesTo })
}

for (const [name, make] of Object.entries({
  "datastore-core's memory store": () => new TheirMemory(),
  'datastore-level': () => new TheirLevel(tempFolder()),
})) {
  conformance(name, {
    abilities: {},
    setup: () => breakable(make()),
    breakStore: (store) => store.breakAll(),
    breakWritesTo: (store, key) => store.breakWritesTo(key),
  })
}

describe('fromDatastore', () => {
  it('lists a key that is overwritten during the listing, and not again one that is put back', async () => {
    await using store = fromDatastore(new TheirMemory())
    await store.open()
    await fill(store, '/a', '/b')
    const seen = []
    for await (const found of store.queryKeys({})) {
      if (seen.push(String(found)) > 1) continue
      await store.delete(found)
      await fill(store, '/a', '/b')
    }
    expect(seen).toEqual(['/a', '/b'])
  })

  it('finds by prefix in a store that takes one for a folder or a glob', async () => {
    await using store = fromDatastore(new TheirFs(tempFolder()))
    await store.open()
    await fill(store, '/a/b/c', '/a/bc', '/a/[b]/x', '/ab')
    expect(await keysOf(store, { prefix: '/a/b' })).toEqual(['/a/b/c', '/a/bc'])
    expect(await keysOf(store, { prefix: '/a' })).toHaveLength(4)
    expect(await keysOf(store, { under: key('/a/b') })).toEqual(['/a/b/c'])
    expect(await keysOf(store, { under: key('/a/[b]') })).toEqual(['/a/[b]/x'])
  })

  it('asks the store for no more than the folder of a query', async () => {
    const theirs = new TheirMemory()
    const asked = []
    theirs.queryKeys = (query) => asked.push(query) && []
    await keysOf(fromDatastore(theirs), { under: key('/pins/index') })
    expect(asked).toEqual([{ prefix: '/pins/index' }])
  })

  it('can be mounted beside a Stowage store', async () => {
    const theirs = new TheirMemory()
    const store = new MountDatastore([
      { prefix: key('/'), datastore: new MemoryDatastore() },
      { prefix: key('/theirs'), datastore: fromDatastore(theirs) },
    ])
    await fill(store, '/ours', '/theirs/a')
    expect(await theirs.get(new TheirKey('/a'))).toEqual(bytes('/theirs/a'))
    expect(await keysOf(store)).toEqual(['/ours', '/theirs/a'])
  })

  it('does not take a failure of IndexedDB, which has the name of absence, for absence', async () => {
    const theirs = new TheirMemory()
    theirs.get = () => Promise.reject(new DOMException('A file is lost', 'NotFoundError'))
    expect(await errorOf(fromDatastore(theirs).get(key('/a')))).toMatchObject({ code: 'ERR_GET_FAILED' })
  })

  it('is named by a wrapper or a repo that gets a bare store of theirs', () => {
    const datastore = new TheirLevel(tempFolder())
    expect(() => new MountDatastore([{ prefix: key('/'), datastore }])).toThrow(/fromDatastore/)
    expect(() => new Repo('repo', { storageBackends: { datastore } })).toThrow(/fromDatastore/)
    const blocks = new FsBlockstore('blocks')
    expect(() => new Repo('repo', { storageBackends: { blocks } })).toThrow(/fromBlockstore/)
    return datastore.close()
  })

  it('refuses what is no such store', () => {
    expect(() => fromDatastore(new FsBlockstore('blocks'))).toThrow(
      /for interface-datastore, not a FsBlockstore/,
    )
    expect(() => fromBlockstore(undefined)).toThrow(/for interface-blockstore, not undefined/)
  })
})

describe('a repo on blockstore-fs and datastore-level', () => {
  it('pins, collects and reopens, and leaves blocks that their store reads', async () => {
    const path = tempFolder()
    const blocks = new FsBlockstore(join(path, 'their-blocks'))
    const storageBackends = {
      blocks: fromBlockstore(blocks),
      datastore: (at) => fromDatastore(new TheirLevel(at)),
    }
    await using repo = new Repo(join(path, 'repo'), { storageBackends })
    await repo.init()
    await repo.open()
    const [kept, loose] = [await pinned(repo, tree('kept')), block(new Uint8Array(200_000).fill(7))]
    await putAll(repo, [loose])
    await repo.close()

    await repo.open()
    expect(await repo.blocks.get(loose.cid)).toEqual(loose.bytes)
    expect(await pinsOf(repo, { type: 'recursive' })).toEqual([`${kept.cid} recursive`])
    expect(await collected(repo)).toEqual(hashesOf([loose]))
    expect(await stored(repo)).toEqual(hashesOf(kept.blocks))
    expect(await errorOf(repo.blocks.get(loose.cid))).toMatchObject({ code: 'ERR_NOT_FOUND' })
    expect(Buffer.concat(await all(blocks.get(kept.cid)))).toEqual(Buffer.from(kept.root.bytes))
  })

  it('refuses a key that names no block', async () => {
    await using store = fromBlockstore(new FsBlockstore(tempFolder()))
    await store.open()
    expect(await errorOf(store.put(key('/a'), bytes('a')))).toMatchObject({ code: 'ERR_INVALID_KEY' })
  })
})
