// What a new version of a pinned or tagged DAG costs, and what it may pass over.
import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import * as dagPb from '@ipld/dag-pb'
import { keyOf } from '@stowage/dag/internal'
import { MemoryDatastore } from '@stowage/datastore-core'
import { describe, expect, it } from 'vitest'
import {
  cbor,
  collected,
  encoded,
  folder,
  hashesOf,
  leaves,
  pinned,
  putAll,
  stored,
  tree,
} from '../../../testing/dags.js'
import { all, block, gate, key, keysOf } from '../../../testing/data.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { fileOf, opened, repoAt, watched } from './repos.js'

const reopen = (repo) => repo.close().then(() => repo.open())
const MISSING = { code: 'ERR_BROKEN_DAG', problem: 'missing' }

const files = upTo(40).map((at) => leaves(40, at))
const WIDE = files.map((some) => folder(...some))
function edited(version) {
  const file = block(`version ${version}`)
  const inner = folder(...files[7].with(3, file))
  const root = folder(...WIDE.with(7, inner))
  return { cid: root.cid, blocks: [root, inner, file] }
}
const FIRST = { cid: folder(...WIDE).cid, blocks: [folder(...WIDE), ...WIDE, ...files.flat()] }

const WAYS = {
  'a tag': (repo, { cid }) => repo.tags.set('t', cid),
  'another pin': (repo, { cid }) => repo.pins.add(cid),
  'an updated pin': (repo, { cid }, old) => (old ? repo.pins.update(old.cid, cid) : repo.pins.add(cid)),
}

describe.each(Object.entries(WAYS))('a new version under %s', (_, keep) => {
  it.each([false, true])('looks only at what has changed (reopened: %s)', async (reopens) => {
    const { repo, store } = await watched()
    await putAll(repo, FIRST.blocks)
    await keep(repo, FIRST)
    for (const version of [1, 2]) {
      if (reopens) await reopen(repo)
      await putAll(repo, edited(version).blocks)
      store.calls = { get: 0, size: 0 }
      await keep(repo, edited(version), version === 1 ? FIRST : edited(1))
      expect(store.calls.get).toBeLessThanOrEqual(6)
      expect(store.calls.size).toBe(1)
    }
    await reopen(repo)
    store.calls.get = 0
    expect(await repo.pins.isPinned(files[39][39].cid)).toBe(true)
    expect(await repo.pins.isPinned(files[7][3].cid)).toBe(keep === WAYS['another pin'])
    expect(store.calls.get).toBe(0)
  })

  it('does not read a chain again', async () => {
    const { repo, store } = await watched()
    const chain = [block('start')]
    for (const _ of upTo(300)) chain.push(cbor(chain.at(-1)))
    await putAll(repo, chain)
    await keep(repo, chain.at(-2))
    await reopen(repo)
    store.calls.get = 0
    await keep(repo, chain.at(-1), chain.at(-2))
    expect(store.calls.get).toBeLessThan(20)
  })

  it.each([
    ['deleted by force', (repo, cid) => repo.blocks.delete(cid, { force: true })],
    [
      'set aside',
      (repo, cid) => {
        writeFileSync(fileOf(repo, cid), 'xyz')
        return all(repo.verify({ setAside: true }))
      },
    ],
  ])('does not pass over a block that was %s', async (_, remove) => {
    const repo = await opened({}, { sync: false })
    const folders = upTo(20).map((at) => tree(at, 1))
    const [old, next] = [folder(...folders), folder(...folders, block('new'))]
    await putAll(repo, [old, next, block('new'), ...folders.flatMap(({ blocks }) => blocks)])
    await keep(repo, old)
    const [lost] = folders[11].files
    await remove(repo, lost.cid)
    await expect(keep(repo, next, old)).rejects.toMatchObject({ ...MISSING, cid: lost.cid })
    await reopen(repo)
    await expect(keep(repo, next, old)).rejects.toMatchObject({ ...MISSING, cid: lost.cid })
    await putAll(repo, [lost])
    await keep(repo, next, old)
    expect(await keysOf(repo.datastore, { under: key('/stowage/gaps') })).toEqual([])
  })

  it.each([false, true])(
    'does not trust the pins of a restored datastore (confirmed: %s)',
    async (confirms) => {
      const datastore = new MemoryDatastore()
      const { repo } = await watched({}, { datastore })
      await putAll(repo, FIRST.blocks)
      await keep(repo, FIRST)
      await reopen(repo)
      const backup = await all(datastore.query({}))
      await (keep === WAYS['a tag'] ? repo.tags.delete('t') : repo.pins.rm(FIRST.cid))
      await repo.blocks.delete(files[20][20].cid)
      await pinned(repo, tree('later'))
      await reopen(repo)
      await repo.close()
      await all(datastore.deleteMany(await all(datastore.queryKeys({}))))
      await all(datastore.putMany(backup))
      await repo.open()
      if (confirms) await repo.pins.confirm()
      await putAll(repo, edited(1).blocks)
      await expect(keep(repo, edited(1), FIRST)).rejects.toMatchObject({ ...MISSING, cid: files[20][20].cid })
    },
  )
})

it("trusts no DAG that Kubo has unpinned, nor one that only Kubo's pin vouches for", async () => {
  const { repo, store } = await watched()
  await pinned(repo, FIRST)
  const [entry] = await all(repo.datastore.queryKeys({ under: key('/pins/index') }))
  store.values.delete([...store.values.keys()].at(-1))
  await putAll(repo, edited(1).blocks)
  await repo.datastore.delete(entry)
  for (const _ of [1, 2]) {
    await reopen(repo)
    await expect(repo.pins.add(edited(1).cid)).rejects.toMatchObject(MISSING)
    await repo.datastore.put(
      entry.parent().child(key(`u${Buffer.from('0'.repeat(32)).toString('base64url')}`)),
      new Uint8Array(),
    )
  }
})

it('checks every block when a CID is pinned again', async () => {
  const { repo, store } = await watched()
  await pinned(repo, FIRST)
  store.values.delete([...store.values.keys()].at(-1))
  await expect(repo.pins.add(FIRST.cid)).rejects.toMatchObject(MISSING)
})

it('stores little for each version of a large directory, and drops what no pin needs', async () => {
  const datastore = new MemoryDatastore()
  const { repo } = await watched({}, { datastore })
  const listBytes = async () =>
    (await all(datastore.query({ under: key('/stowage/links') }))).reduce(
      (sum, { value }) => sum + value.length,
      0,
    )
  const entries = files.flat()
  await pinned(repo, { cid: folder(...entries).cid, blocks: [folder(...entries), ...entries] })
  const first = await listBytes()
  for (const at of upTo(5)) {
    const root = folder(...entries.toSpliced(300 * at, 0, block('new')))
    await reopen(repo)
    await pinned(repo, { cid: root.cid, blocks: [root, block('new')] })
  }
  expect(first).toBeLessThan(20 * entries.length)
  expect((await listBytes()) - first).toBeLessThan(5 * 2500)
  for (const { cid } of await all(repo.pins.ls())) await repo.pins.rm(cid)
  await collected(repo)
  expect(await listBytes()).toBe(0)
})

it('moves a pin with its details, and refuses a CID that has none', async () => {
  const { repo } = await watched()
  const details = { name: 'site', metadata: { v: 1 }, expiresAt: new Date(Date.now() + 3_600_000) }
  const [old, next] = [await pinned(repo, tree('old'), details), tree('next')]
  await expect(repo.pins.update(old.cid, next.cid)).rejects.toMatchObject({
    ...MISSING,
    message: expect.stringContaining(`Put all of its blocks first. The pin of ${old.cid} stays.`),
  })
  await putAll(repo, next.blocks)
  const pin = { cid: next.cid, type: 'recursive', ...details }
  expect(await repo.pins.update(old.cid, next.cid)).toEqual(pin)
  await expect(repo.pins.update(old.cid, next.cid)).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
  expect([await repo.pins.update(next.cid, next.cid), ...(await all(repo.pins.ls()))]).toEqual([pin, pin])
})

it('searches the pin index only for the first of many removals', async () => {
  class Counting extends MemoryDatastore {
    queries = 0
    _iterate(...call) {
      this.queries++
      return super._iterate(...call)
    }
  }
  const datastore = new Counting()
  const { repo } = await watched({}, { datastore })
  const many = leaves(400)
  await putAll(repo, many)
  await all(repo.pins.addMany(many.map(({ cid }) => cid)))
  await reopen(repo)
  for (const [at, { cid }] of many.entries()) {
    if (at === 200) datastore.queries = 0
    await repo.pins.rm(cid)
  }
  expect([datastore.queries, await keysOf(datastore)]).toEqual([0, ['/stowage/generation']])
})

it.each(thinned(upTo(60), 15))(
  'knows just what is kept through random changes, with seed %i',
  async (seed) => {
    const { repo } = await watched()
    const random = seededRandom(seed)
    const pick = (items) => items[Math.floor(random() * items.length)]
    const nodes = leaves(60).map((leaf) => ({ ...leaf, reach: [leaf] }))
    for (const at of upTo(25)) {
      const children = upTo(at % 5 === 0 ? 70 : 3).map(() => pick(nodes))
      const node = (at % 2 ? folder : cbor)(...children)
      nodes.push({ ...node, reach: [...new Set([node, ...children.flatMap(({ reach }) => reach)])] })
    }
    const [pins, tags] = [new Set(), new Map()]
    for (const _ of upTo(40)) {
      const [node, name, old, free] = [
        pick(nodes.slice(50)),
        pick(['x', 'y']),
        pick([...pins]),
        random() < 0.5,
      ]
      await putAll(repo, node.reach)
      await pick([
        () => repo.pins.add(node.cid).then(() => pins.add(node)),
        () => repo.tags.set(name, node.cid).then(() => tags.set(name, node)),
        () => old && repo.pins.update(old.cid, node.cid).then(() => pins.delete(old) && pins.add(node)),
        () => pins.delete(old) && repo.pins.rm(old.cid, { free }),
        () => tags.delete(name) && repo.tags.delete(name, { free }),
        () => collected(repo),
        () => reopen(repo),
        async function loseSomeLists() {
          const lists = await all(repo.datastore.queryKeys({ under: key('/stowage/links') }))
          if (lists.length > 0) await repo.datastore.delete(pick(lists))
          await reopen(repo)
        },
      ])()
      const kept = new Set(hashesOf([...pins, ...tags.values()].flatMap(({ reach }) => reach)))
      expect(await stored(repo)).toEqual(expect.arrayContaining([...kept]))
      for (const probe of random() < 0.5 ? upTo(10).map(() => pick(nodes)) : [])
        expect(await repo.pins.isPinned(probe.cid)).toBe(kept.has(hashesOf([probe])[0]))
    }
  },
)

it.each([
  ['deleted by force', (repo, cid) => repo.blocks.delete(cid, { force: true })],
  [
    'set aside',
    async (repo, cid) => {
      writeFileSync(fileOf(repo, cid), 'xyz')
      await expect(all(repo.verify({ setAside: true }))).rejects.toMatchObject({ reason: 'external' })
    },
  ],
])("does not pass over a block that was %s without the application's datastore", async (_, remove) => {
  const repo = await opened({}, { sync: false, storageBackends: { datastore: new MemoryDatastore() } })
  const [old, other] = [tree('old'), tree('other')]
  const [next, [lost]] = [folder(old, other), old.files]
  await putAll(repo, old.blocks)
  await repo.tags.set('t', old.cid)
  await repo.close()

  const command = repoAt(repo.path)
  await command.open()
  await remove(command, lost.cid)
  await command.close()

  await repo.open()
  await putAll(repo, [next, ...other.blocks])
  await expect(repo.tags.set('t', next.cid)).rejects.toMatchObject({ ...MISSING, cid: lost.cid })
  await putAll(repo, [lost])
  expect(await collected(repo)).toEqual(hashesOf([next, ...other.blocks]))
  expect(existsSync(join(repo.path, 'datastore_gaps'))).toBe(false)
})

it('does not pass over a block that was deleted under a pin which a GC did not see', async () => {
  const { repo, store } = await watched()
  const [lost, slow, added] = [block('lost'), tree('slow'), block('added')]
  const old = folder(lost, slow)
  const next = folder(old, added)
  await putAll(repo, [old, lost, ...slow.blocks])
  const [stalled, resumed] = [gate(), gate()]
  store.before = (call, [name]) => {
    if (call !== 'get' || !name.equals(keyOf(slow.inner.cid))) return
    stalled.open()
    return resumed.opened
  }
  const pinning = repo.pins.add(old.cid)
  await stalled.opened
  await repo.blocks.delete(lost.cid, { force: true })
  await collected(repo, { onProgress: ({ phase }) => phase === 'sweep' && resumed.open() })
  await pinning
  await putAll(repo, [next, added])
  await expect(repo.pins.update(old.cid, next.cid)).rejects.toMatchObject({ ...MISSING, cid: lost.cid })
})

describe('a leaf that was put with a hold', () => {
  const leaf = encoded(dagPb, { Data: new Uint8Array(20).fill(7), Links: [] })
  const KEEPERS = [
    ['a pin', (repo, cid, hold) => repo.pins.add(cid, { hold })],
    ['a tag', (repo, cid, hold) => repo.tags.set('t', cid, { hold })],
  ]

  it.each(KEEPERS)('is not read for %s', async (_, keep) => {
    const { repo, store } = await watched()
    const hold = repo.hold()
    await putAll(repo, [leaf], { hold })
    await keep(repo, leaf.cid, hold)
    expect(store.calls.get).toBe(0)
  })

  it.each(KEEPERS)('is found to be damaged by %s, if its CID is that of a directory', async (_, keep) => {
    const { repo } = await watched()
    const [dag, hold] = [tree('a'), repo.hold()]
    await putAll(repo, [...dag.blocks, { cid: dag.inner.cid, bytes: leaf.bytes }], { hold })
    await expect(keep(repo, dag.cid, hold)).rejects.toMatchObject({ problem: 'damaged', cid: dag.inner.cid })
  })

  it.each(KEEPERS)("hides no directory's links from %s, if the put was refused", async (_, keep) => {
    const { repo } = await watched()
    const [dag, hold] = [tree('a'), repo.hold()]
    await putAll(repo, dag.blocks)
    await expect(repo.blocks.put(dag.inner.cid, leaf.bytes, { hold, verify: true })).rejects.toMatchObject({
      code: 'ERR_DAMAGED_BLOCK',
    })
    await keep(repo, dag.cid, hold)
    hold.release()
    await expect(repo.blocks.delete(dag.files[0].cid)).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
  })
})
