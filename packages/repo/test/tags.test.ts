import { writeFileSync } from 'node:fs'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import {
  cbor,
  collected,
  folder,
  hashesOf,
  inline,
  leaves,
  pinsOf,
  putAll,
  stored,
  tree,
} from '../../../testing/dags.js'
import { all, block, key, keysOf, systemError } from '../../../testing/data.js'
import { fileOf, opened, repoAt, WatchedStore, watched } from './repos.js'

const CONFLICT = { name: 'ConflictError', code: 'ERR_CONFLICT' }
const NOT_FOUND = { code: 'ERR_NOT_FOUND' }
const [a, b] = [tree('a'), tree('b')]
const namesOf = async (repo, query) => (await all(repo.tags.list(query))).map(({ name }) => name)
const kuboPins = (repo) => keysOf(repo.datastore, { under: key('/pins/index/cidRindex') })
const proxiesOf = async (repo) =>
  (await kuboPins(repo)).map((name) => CID.decode(Buffer.from(name.split('/')[4].slice(1), 'base64url')))

async function withTrees(backends) {
  const found = await watched({}, backends)
  await putAll(found.repo, [...a.blocks, ...b.blocks])
  return found
}

it('keeps its details through reopening, and only those of the last set', async () => {
  const repo = await opened()
  await putAll(repo, a.blocks)
  const details = { metadata: { owner: 'alice' }, expiresAt: new Date(Date.now() + 3_600_000) }
  const tag = { name: 'users/alice', cid: a.cid, ...details }
  expect(await repo.tags.set('users/alice', a.cid, details)).toEqual(tag)
  await repo.close().then(() => repo.open())
  const reader = repoAt(repo.path, { readOnly: true })
  await reader.open()
  expect([await repo.tags.get('users/alice'), await reader.tags.get('users/alice')]).toEqual([tag, tag])
  await repo.tags.set('users/alice', a.inner.cid)
  expect(await all(reader.tags.list())).toEqual([{ name: 'users/alice', cid: a.inner.cid }])
  await expect(reader.tags.delete('users/alice')).rejects.toMatchObject({ code: 'ERR_READ_ONLY' })
})

it('lists names in the order of their bytes, whatever they look like', async () => {
  const { repo } = await withTrees()
  const names = ['..', '/', 'A', 'a', 'a b', 'a/', 'a//b', 'a/b', 'ab', 'é', 'é'.repeat(120), '😀']
  await Promise.all(names.toReversed().map((name) => repo.tags.set(name, a.cid)))
  expect(await namesOf(repo)).toEqual(names)
  expect(await namesOf(repo, { prefix: 'a/' })).toEqual(['a/', 'a//b', 'a/b'])
})

it.each(['', 'a\nb', 'x'.repeat(241), '\ud800', 7, undefined])('refuses the name %j', async (name) => {
  const { repo } = await withTrees()
  for (const call of [repo.tags.set(name, a.cid), repo.tags.get(name), repo.tags.delete(name)])
    await expect(call).rejects.toThrow(/name is text of 1 to 240 bytes/)
  expect(await keysOf(repo.datastore)).toEqual([])
})

it('lets each of several tags and a pin keep a DAG alone', async () => {
  const { repo } = await withTrees()
  await Promise.all([
    repo.tags.set('one', a.cid),
    repo.tags.set('two', a.cid),
    repo.pins.add(a.cid, { name: 'mine' }),
  ])
  expect(await all(repo.pins.ls())).toEqual([{ cid: a.cid, type: 'recursive', name: 'mine' }])
  expect(await repo.pins.rm(a.cid, { free: true })).toEqual({ freed: 0 })
  await repo.tags.set('one', b.cid)
  expect([await collected(repo), await pinsOf(repo, { type: 'all' })]).toEqual([[], []])
  await expect(repo.blocks.delete(a.files[0].cid)).rejects.toThrow('the tag "two" keeps it. Remove that tag')
  expect(await repo.tags.delete('two', { free: true })).toEqual({ freed: a.blocks.length })
  await repo.tags.delete('one')
  expect(await collected(repo)).toEqual(hashesOf(b.blocks))
  expect(await keysOf(repo.datastore)).toEqual(['/stowage/generation'])
  await expect(repo.tags.delete('one')).rejects.toMatchObject(NOT_FOUND)
})

it('changes only with the expected CID, and lets one of many rivals win', async () => {
  const { repo } = await withTrees()
  await expect(repo.tags.set('t', a.cid, { expected: b.cid })).rejects.toMatchObject(CONFLICT)
  const rivals = await Promise.allSettled(
    [a, b, a.inner].map(({ cid }) => repo.tags.set('t', cid, { expected: null })),
  )
  expect(rivals.map(({ reason }) => reason?.code)).toEqual([undefined, 'ERR_CONFLICT', 'ERR_CONFLICT'])
  await expect(repo.tags.delete('t', { expected: b.cid })).rejects.toThrow(
    `is at ${a.cid}, and was expected at ${b.cid}`,
  )
  await repo.tags.set('t', b.cid, { expected: a.cid })
  await repo.tags.delete('t', { expected: b.cid })
  expect(await kuboPins(repo)).toEqual([])
})

it('stays as it was if the new DAG is broken', async () => {
  const { repo } = await withTrees()
  const root = folder(a, block('absent'))
  await putAll(repo, [root])
  await repo.tags.set('t', a.cid)
  await expect(repo.tags.set('t', root.cid)).rejects.toMatchObject({
    code: 'ERR_BROKEN_DAG',
    cid: block('absent').cid,
  })
  await expect(repo.tags.set('t', block('absent').cid, { partial: true })).rejects.toThrow('needs its root')
  expect((await repo.tags.get('t')).cid).toEqual(a.cid)
})

it('takes CIDs that do not fit within a proxy', async () => {
  const { repo } = await withTrees()
  const long = {
    bytes: block('long').bytes,
    cid: CID.createV1(0x55, create(0x1e, new Uint8Array(128).fill(7))),
  }
  await putAll(repo, [long])
  await repo.tags.set('long', long.cid)
  await repo.tags.set('inline', inline(cbor(a)).cid)
  expect(await collected(repo)).toEqual(hashesOf(b.blocks))
})

it('lapses, and then is absent and keeps nothing', async () => {
  const { repo } = await withTrees()
  await repo.tags.set('t', a.cid, { expiresAt: new Date(Date.now() + 60_000) })
  await repo.tags.set('u', b.cid, { expiresAt: new Date(Date.now() + 60_000) })
  expect(await repo.pins.isPinned(a.inner.cid)).toBe(true)
  vi.setSystemTime(Date.now() + 60_001)
  onTestFinished(() => vi.useRealTimers())
  await expect(repo.tags.get('t')).rejects.toMatchObject(NOT_FOUND)
  expect([await namesOf(repo), await repo.pins.isPinned(a.inner.cid)]).toEqual([[], false])
  await repo.tags.set('u', b.cid, { expected: null })
  expect(await collected(repo)).toEqual(hashesOf(a.blocks))
  expect(await keysOf(repo.datastore, { under: key('/stowage/tags') })).toHaveLength(1)
})

it('keeps its blocks after Kubo has removed its proxy pin, and trusts them no more', async () => {
  const { repo, store } = await withTrees()
  await repo.tags.set('t', a.cid)
  await all(repo.datastore.deleteMany(repo.datastore.queryKeys({ under: key('/pins') })))
  await repo.close().then(() => repo.open())
  expect([await repo.pins.isPinned(a.files[0].cid), await collected(repo)]).toEqual([
    true,
    hashesOf(b.blocks),
  ])
  store.values.clear()
  await putAll(repo, [folder(a), a.root])
  await expect(repo.tags.set('t', folder(a).cid)).rejects.toMatchObject({ cid: a.inner.cid })
  await expect(collected(repo)).rejects.toThrow(/because of the tag "t".*remove the tag/)
  await repo.tags.delete('t')
  expect(await repo.pins.isPinned(a.cid)).toBe(false)
})

it("takes another repo's proxy, which Kubo has imported and pinned, for an ordinary pin", async () => {
  const [{ repo: source }, { repo }] = [await withTrees(), await withTrees()]
  await source.tags.set('t', a.cid)
  const [proxy] = await proxiesOf(source)
  for (const one of [source, repo]) await one.pins.add(proxy)
  expect(await source.tags.delete('t', { free: true })).toEqual({ freed: 0 })
  for (const one of [source, repo]) {
    expect([await collected(one), await pinsOf(one)]).toEqual([hashesOf(b.blocks), [`${proxy} recursive`]])
    expect(await one.pins.rm(proxy, { free: true })).toEqual({ freed: a.blocks.length })
  }
})

it('is named by verify', async () => {
  const repo = await opened()
  await putAll(repo, a.blocks)
  await repo.tags.set('t', a.cid)
  writeFileSync(fileOf(repo, a.files[0].cid), 'xyz')
  expect(await all(repo.verify())).toMatchObject([{ problem: 'damaged', pins: [], tags: ['t'] }])
})

it.each([
  ['set', (repo) => repo.tags.set('t', b.cid), [b]],
  ['delete', (repo) => repo.tags.delete('t'), []],
])(
  'is old or new, and has its proxy pin, wherever a store without atomic batches stops in a %s',
  async (_, change, after) => {
    const outcomes = new Set()
    for (let writes = 0, isDone = false; !isDone; writes++) {
      const datastore = new WatchedStore()
      const { repo } = await withTrees({ datastore })
      await repo.tags.set('t', a.cid)
      let left = writes
      datastore.before = (call) => {
        if ((call === 'write' || call === 'delete') && left-- <= 0) throw systemError('EIO')
      }
      isDone = await change(repo).then(Boolean, () => false)
      if (writes % 2 === 0) await repo.close()
      datastore.before = () => {}
      await repo.open()
      const [tag] = await all(repo.tags.list())
      const kept = tag?.cid.equals(a.cid) ? [a] : after
      await collected(repo)
      expect(await stored(repo)).toEqual(hashesOf(kept.flatMap(({ blocks }) => blocks)))
      expect(await kuboPins(repo)).toHaveLength(kept.length)
      outcomes.add(`${isDone} ${kept === after}`)
    }
    expect([...outcomes]).toEqual(['false false', 'false true', 'true true'])
  },
)

describe('a partial tag', () => {
  const [late, many] = [tree('late'), leaves(700)]
  const root = cbor(a, late, block('never'), ...many)

  /** What Kubo's GC would keep: all that the pins lead to, which has to be there. */
  async function keptByKubo(repo) {
    const kept = []
    for (const due = await proxiesOf(repo); due.length > 0; ) {
      const cid = due.pop()
      kept.push(cid)
      due.push(...repo.blocks.formats.linksOf(cid, await repo.blocks.get(cid)))
    }
    return hashesOf(kept)
  }

  it('keeps what is there and what comes later, for Kubo too', async () => {
    const { repo } = await withTrees()
    await putAll(repo, [root, ...many])
    expect(await repo.tags.set('t', root.cid, { partial: true })).toEqual({
      name: 't',
      cid: root.cid,
      partial: true,
    })
    expect([await collected(repo), await all(repo.verify())]).toEqual([hashesOf(b.blocks), []])
    expect(await keptByKubo(repo)).toEqual(expect.arrayContaining(hashesOf([root, ...a.blocks, ...many])))

    await putAll(repo, late.blocks)
    await expect(repo.blocks.delete(late.files[0].cid)).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
    expect(await collected(repo)).toEqual([])
    await repo.close().then(() => repo.open())
    expect(await keptByKubo(repo)).toEqual(expect.arrayContaining(hashesOf([root, ...late.blocks])))
    await repo.tags.delete('t', { free: true })
    expect(await repo.blocks.has(late.cid)).toBe(false)
    await collected(repo)
    expect([await stored(repo), await keysOf(repo.datastore)]).toEqual([[], ['/stowage/generation']])
  })

  it.each([
    ['has gaps', cbor(a, late)],
    ['was whole', cbor(a)],
  ])('does not take a lost block for one that never came, in a DAG that %s', async (_, first) => {
    const { repo } = await withTrees()
    const next = cbor(first, block('never'))
    await putAll(repo, [first, next])
    await repo.tags.set('t', first.cid, { partial: true })
    await repo.blocks.delete(a.inner.cid, { force: true })
    for (const { cid } of [first, next])
      await expect(repo.tags.set('t', cid, { partial: true })).rejects.toMatchObject({
        code: 'ERR_BROKEN_DAG',
        problem: 'missing',
        cid: a.inner.cid,
      })
    await putAll(repo, [a.inner])
    await repo.tags.set('t', next.cid, { partial: true })
  })

  it('does not give up what a lost block led to when the repo closes', async () => {
    const { repo } = await withTrees()
    await putAll(repo, [cbor(a, late)])
    await repo.tags.set('t', cbor(a, late).cid, { partial: true })
    await repo.blocks.delete(a.inner.cid, { force: true })
    await putAll(repo, late.blocks)
    await repo.close().then(() => repo.open())
    await expect(collected(repo)).rejects.toThrow('because of the tag "t"')
    await putAll(repo, [a.inner])
    expect(await collected(repo)).toEqual(hashesOf(b.blocks))
  })

  it('gives up a lost block if it is made partial, made anew, or moved to a DAG without the block', async () => {
    const { repo } = await withTrees()
    const without = cbor(a.files[0], block('never'))
    await putAll(repo, [without])
    await repo.tags.set('whole', a.cid)
    await repo.tags.set('moved', a.cid, { partial: true })
    await repo.blocks.delete(a.inner.cid, { force: true })
    for (const name of ['whole', 'whole', 'new']) await repo.tags.set(name, a.cid, { partial: true })
    await repo.tags.set('moved', without.cid, { partial: true })
    expect(await collected(repo)).toEqual(hashesOf([...b.blocks, ...a.files.slice(1)]))
  })

  it('vouches for no DAG with a gap', async () => {
    const { repo } = await withTrees()
    await putAll(repo, [root, ...many, folder(root)])
    await repo.tags.set('t', root.cid, { partial: true })
    await repo.pins.isPinned(a.cid)
    for (const call of [() => repo.pins.add(folder(root).cid), () => repo.tags.set('t', folder(root).cid)])
      await expect(call()).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG', problem: 'missing' })
  })
})

it('tells a name that begins with a byte order mark from the name without it', async () => {
  const { repo } = await withTrees()
  await repo.tags.set('alice', a.cid)
  await repo.tags.set('\ufeffalice', b.cid)
  await repo.tags.delete('\ufeffalice')
  expect(await collected(repo)).toEqual(hashesOf(b.blocks))
  await repo.tags.set('\ufeffalice', a.cid)
  expect(await namesOf(repo)).toEqual(['alice', '\ufeffalice'])
})

it.each([
  ['a partial tag', cbor(a, block('never')), true],
  ['a tag of an identity CID', inline(cbor(a)), false],
])('mends the damaged lists of %s when it is set again', async (_, root, partial) => {
  const { repo, store } = await withTrees()
  if (partial) await putAll(repo, [root])
  const before = new Set(store.values.keys())
  await repo.tags.set('t', root.cid, { partial })
  for (const name of store.values.keys()) if (!before.has(name)) store.values.set(name, Uint8Array.of(1, 2))
  await expect(collected(repo)).rejects.toMatchObject({ problem: 'damaged' })
  await repo.tags.set('t', root.cid, { partial })
  expect(await collected(repo)).toEqual(hashesOf(b.blocks))
})

it('keeps the details that it is not given, with keepDetails', async () => {
  const { repo } = await withTrees()
  const kept = { partial: true, expiresAt: new Date(Date.now() + 3_600_000) }
  const [, moved] = await Promise.all([
    repo.tags.set('t', a.cid, { ...kept, metadata: { version: 1 } }),
    repo.tags.set('t', b.cid, { keepDetails: true, metadata: { version: 2 } }),
  ])
  const tag = { name: 't', cid: b.cid, ...kept, metadata: { version: 2 } }
  expect([moved, await repo.tags.get('t')]).toEqual([tag, tag])
})

it('ends being partial with partial: false, and keeps its other details', async () => {
  const { repo } = await withTrees()
  const metadata = { owner: 'alice' }
  await repo.blocks.delete(b.files[0].cid)
  await repo.tags.set('log', b.cid, { partial: true, metadata })
  const options = { partial: false, keepDetails: true }
  await expect(repo.tags.set('log', b.cid, options)).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG' })
  await putAll(repo, b.blocks)
  const whole = { name: 'log', cid: b.cid, metadata }
  expect([await repo.tags.set('log', b.cid, options), await repo.tags.get('log')]).toStrictEqual([
    whole,
    whole,
  ])
  expect(await keysOf(repo.datastore, { under: key('/stowage/partial-tags') })).toEqual([])
})

it.each([
  [1798212184778, '1798212184778'],
  ['1798212184778', '"1798212184778"'],
  [null, 'null'],
  [5n, '5n'],
  [['2030'], 'an Array'],
])('tells the expiry %s from text when it refuses it', async (expiresAt, shown) => {
  const { repo } = await withTrees()
  await expect(repo.tags.set('a', a.cid, { expiresAt })).rejects.toThrow(`is a valid Date, not ${shown}.`)
})
