import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { LevelDatastore } from '@stowage/datastore-level'
import { encode } from 'cborg'
import { base64url } from 'multiformats/bases/base64'
import { CID } from 'multiformats/cid'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import {
  cbor,
  collected,
  encoded,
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
} from '../../../testing/dags.js'
import { all, block, bytes, errorOf, key, keysOf, systemError, text } from '../../../testing/data.js'
import { startScript } from '../../../testing/processes.js'
import { fileOf, initialised, opened, repoAt, WatchedStore, watched } from './repos.js'

const inAnHour = () => new Date(Date.now() + 3_600_000)
function skipHours(hours) {
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + hours * 3_600_000 })
  onTestFinished(() => vi.useRealTimers())
}

/** Link lists are shared among pins, and outlast them until the next GC. */
const pinKeysOf = async (repo) =>
  (await keysOf(repo.datastore)).filter((name) => !name.startsWith('/stowage/links/'))

/** Leaves the pins as Kubo would have made them. */
async function dropLinkLists(repo) {
  await all(repo.datastore.deleteMany(await all(repo.datastore.queryKeys({ prefix: '/stowage/links' }))))
  await repo.close()
  await repo.open()
}

describe('pinning', () => {
  it("writes Kubo's record and indexes", async () => {
    const repo = await opened()
    const cid = CID.parse('QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn')
    await repo.blocks.put(cid, Uint8Array.of(0x0a, 2, 8, 1))
    await repo.pins.add(cid, { name: 'docs' })
    const [record] = await all(repo.datastore.query({ under: key('/pins/pin') }))
    const id = record.key.baseNamespace()
    expect(id).toMatch(/^[0-9a-f]{32}$/)
    const hex = (value) => Buffer.from(value).toString('hex')
    expect(hex(record.value)).toBe(`a3636369645822${hex(cid.bytes)}646d6f646500646e616d6564646f6373`)
    const u64 = `u${Buffer.from(id).toString('base64url')}`
    expect(await keysOf(repo.datastore, { under: key('/pins/index') })).toEqual([
      `/pins/index/cidRindex/uEiBZlIQ5Bl8pYZ70EoDLuTK-UsVtmcWWa2XgERI58Ji77w/${u64}`,
      `/pins/index/nameIndex/uZG9jcw/${u64}`,
    ])
  })

  it('keeps a name, metadata and an expiry through reopening', async () => {
    const repo = await opened()
    const details = {
      name: 'é/日本',
      metadata: { n: -1.5, deep: [{ on: true }, null] },
      expiresAt: inAnHour(),
    }
    const { cid } = await pinned(repo, tree('a'), details)
    await repo.close()
    await repo.open()
    expect(await all(repo.pins.ls())).toEqual([{ cid, type: 'recursive', ...details }])
    expect(await pinsOf(repo, { name: 'é/日本' })).toEqual([`${cid} recursive`])
    expect(await pinsOf(repo, { name: 'é' })).toEqual([])
  })

  it('is listed without its details if asked, until it lapses', async () => {
    const repo = await opened()
    const { cid } = await pinned(repo, tree('a'), { name: 'a', expiresAt: inAnHour() })
    for (const query of [{}, { name: 'a' }, { cid }])
      expect(await all(repo.pins.ls({ ...query, details: false }))).toEqual([{ cid, type: 'recursive' }])
    vi.setSystemTime(inAnHour())
    onTestFinished(() => vi.useRealTimers())
    expect(await all(repo.pins.ls({ details: false }))).toEqual([])
  })

  it('follows dag-pb, dag-cbor, dag-json and identity CIDs, and needs every block on the way', async () => {
    const { repo } = await watched()
    const leaf = block('leaf')
    const inCbor = cbor(inline(folder(leaf)), inline(block('tiny')))
    const inJson = json(inCbor)
    const root = folder(inJson)
    const blocks = [root, inJson, inCbor, leaf]
    for (const next of blocks) {
      const error = await errorOf(repo.pins.add(root.cid))
      expect(error).toMatchObject({
        code: 'ERR_BROKEN_DAG',
        problem: 'missing',
        root: root.cid,
        cid: next.cid,
      })
      expect(await keysOf(repo.datastore)).toEqual([])
      await putAll(repo, [next])
    }
    await repo.pins.add(root.cid)
    expect(await collected(repo)).toEqual([])
  })

  it('takes a codec as a plug-in, and names the option without it', async () => {
    const codec = {
      code: 0x300001,
      encode: (cid) => bytes(String(cid)),
      decode: (data) => new Map([[1, CID.parse(text(data))]]),
    }
    const leaf = block('leaf')
    const root = encoded(codec, leaf.cid)
    const dag = { cid: root.cid, blocks: [root, leaf] }
    await expect(pinned((await watched()).repo, dag)).rejects.toThrow(
      /codec 0x300001 is unknown.*option codecs/,
    )
    const { repo } = await watched({ codecs: [codec] })
    await pinned(repo, dag)
    expect(await collected(repo)).toEqual([])
  })

  it('succeeds twice in turn and twice at once, and one unpin frees the blocks', async () => {
    const repo = await opened()
    const dag = await pinned(repo, tree('a'))
    await repo.pins.add(dag.cid)
    await Promise.all([repo.pins.add(dag.cid), repo.pins.add(dag.cid)])
    expect(await pinsOf(repo)).toEqual([`${dag.cid} recursive`])
    await repo.pins.rm(dag.cid)
    expect(await collected(repo)).toEqual(hashesOf(dag.blocks))
    expect(await keysOf(repo.datastore)).toEqual(['/stowage/generation'])
  })

  it('again keeps the details that it is not given, ends an expiry, and never makes a pin direct', async () => {
    const { repo } = await watched()
    const { cid } = await pinned(repo, tree('a'), {
      recursive: false,
      name: 'old',
      metadata: { a: 1 },
      expiresAt: inAnHour(),
    })
    expect(await repo.pins.add(cid)).toEqual({ cid, type: 'recursive', name: 'old', metadata: { a: 1 } })
    const renamed = await repo.pins.add(cid, { name: 'new', metadata: {} })
    expect(await repo.pins.add(cid, { recursive: false, expiresAt: inAnHour() })).toMatchObject({
      type: 'recursive',
      name: renamed.name,
    })
    expect(await all(repo.pins.ls())).toEqual([{ cid, type: 'recursive', name: 'new' }])
    expect(await pinKeysOf(repo)).toHaveLength(4)
  })

  it('again never makes a pin lapse sooner', async () => {
    const { repo } = await watched()
    const [soon, late] = [inAnHour(), new Date(Date.now() + 7_200_000)]
    const { cid } = await pinned(repo, tree('a'), { expiresAt: soon })
    for (const [expiresAt, kept] of [[late, late], [soon, late], [undefined], [soon]])
      expect((await repo.pins.add(cid, { expiresAt })).expiresAt).toEqual(kept)
  })

  it('directly gives a recursive pin its name and its later end, and leaves it all of its blocks', async () => {
    const { repo } = await watched()
    const dag = await pinned(repo, tree('a'), { name: 'stowage-cluster:x', expiresAt: inAnHour() })
    const pin = await repo.pins.add(dag.cid, { recursive: false, name: 'mine' })
    expect([pin, ...(await all(repo.pins.ls()))]).toEqual(
      Array(2).fill({ cid: dag.cid, type: 'recursive', name: 'mine' }),
    )
    await repo.pins.add(dag.inner.cid)
    expect(await repo.pins.rm(dag.inner.cid, { free: true })).toEqual({ freed: 0 })
  })

  it("keeps a name of the user's that only looks like a reserved one", async () => {
    const { repo } = await watched()
    const { cid } = await pinned(repo, tree('a'), { name: 'stowage-backup:1' })
    expect(await repo.pins.add(cid)).toMatchObject({ name: 'stowage-backup:1' })
  })

  it("refuses a cluster's name for someone else's pin", async () => {
    const { repo } = await watched()
    const { cid } = await pinned(repo, tree('a'), { name: 'mine' })
    await expect(repo.pins.add(cid, { name: 'stowage-cluster:x' })).rejects.toMatchObject({
      code: 'ERR_INVALID_PARAMETERS',
      message: expect.stringContaining('is pinned already'),
    })
    expect(await all(repo.pins.ls())).toEqual([{ cid, type: 'recursive', name: 'mine' }])
  })

  it('refuses a codec for plain cbor, and a hold or a check that would be passed over', async () => {
    await expect(watched({ codecs: [{ code: 0x51, decode() {} }] })).rejects.toThrow(/has no links/)
    const { repo } = await watched()
    await expect(putAll(repo, leaves(1), repo.hold())).rejects.toThrow('as { hold }')
    await expect(putAll(repo, leaves(1), { verfy: true })).rejects.toThrow('no "verfy"')
  })

  it('finds the earlier pins of many CIDs that are pinned at once', async () => {
    const repo = await opened()
    const blocks = leaves(1200)
    await putAll(repo, blocks)
    for (const count of [5, 700, 1200])
      await Promise.all(blocks.slice(0, count).map(({ cid }) => repo.pins.add(cid)))
    expect(await pinsOf(repo)).toEqual(blocks.map(({ cid }) => `${cid} recursive`).sort())
  })

  it('takes effect in call order, and is awaited by close', async () => {
    const repo = await opened()
    const [a, b] = [tree('a'), tree('b')]
    await putAll(repo, [...a.blocks, ...b.blocks])
    await Promise.all([repo.pins.add(a.cid), repo.pins.rm(a.cid), repo.pins.add(b.cid), repo.close()])
    await repo.open()
    expect(await pinsOf(repo)).toEqual([`${b.cid} recursive`])
  })

  it('flushes the blocks before it writes the pin, and the pin before it resolves', async () => {
    const [datastore, events] = [new WatchedStore(), []]
    const { repo, store } = await watched({ sync: false }, { datastore })
    await putAll(repo, [block('a')])
    store._sync = () => void events.push('blocks flushed')
    datastore._sync = () => void events.push('flushed')
    datastore.before = (call, [key]) => call === 'write' && events.push(key.list()[1])
    await repo.pins.add(block('a').cid)
    expect(events).toEqual(['blocks flushed', 'pin', 'flushed', 'index', 'flushed', 'generation', 'flushed'])
  })

  it('leaves a pin whole, old or new, wherever a store without atomic batches fails', async () => {
    const dag = tree('a')
    for (let writes = 0, isDone = false; !isDone; writes++) {
      const datastore = new WatchedStore()
      const { repo } = await watched({}, { datastore })
      await pinned(repo, dag, { recursive: false, name: 'old' })
      let left = writes
      datastore.before = (call) => {
        if ((call === 'write' || call === 'delete') && left-- <= 0) throw systemError('EIO')
      }
      isDone = await repo.pins.add(dag.cid, { name: 'new' }).then(Boolean, () => false)
      const [{ type, name }] = await all(repo.pins.ls())
      expect(['direct old', 'recursive new']).toContain(`${type} ${name}`)
      expect(await repo.pins.isPinned(dag.inner.cid)).toBe(type === 'recursive')
    }
  })

  it('is wholly there or wholly absent after a kill among 50,000, and leaves nothing to rebuild', async () => {
    const repo = await initialised()
    for (const [round, count] of [50_000, 300, 700].entries()) {
      const child = startScript(
        `import { Repo } from '@stowage/repo'
        import { CID } from 'multiformats/cid'
        import { identity } from 'multiformats/hashes/identity'
        const repo = new Repo(process.argv[1])
        await repo.open()
        function* cids() {
          for (let n = 0; ; n++) yield CID.createV1(0x55, identity.digest(Buffer.from('${round} ' + n)))
        }
        let count = 0
        for await (const { cid } of repo.pins.addMany(cids(), { name: 'mine' }))
          if (++count === ${count}) console.log(String(cid))`,
        repo.path,
      )
      const acknowledged = CID.parse(await child.nextLine())
      await child.kill()

      const level = new LevelDatastore(join(repo.path, 'datastore'))
      const [rows, writes] = [vi.spyOn(level, '_iterate'), vi.spyOn(level, '_write')]
      const reopened = repoAt(repo.path, { storageBackends: { datastore: level } })
      await reopened.open()
      expect(rows).not.toHaveBeenCalled()
      expect(await reopened.pins.isPinned(acknowledged)).toBe(true)
      for (const [{ start }] of rows.mock.calls) expect(start).toContain(base64url.encode(acknowledged.bytes))
      expect(writes).not.toHaveBeenCalled()

      const counts = []
      for (const under of ['/pins/pin', '/pins/index/cidRindex', '/pins/index/nameIndex'])
        counts.push((await keysOf(level, { under: key(under) })).length)
      expect(new Set(counts).size).toBe(1)
      expect(counts[0]).toBeGreaterThanOrEqual(50_000)
      await reopened.close()
    }
  })

  it('counts a record that Kubo crashed before indexing, as Kubo will', async () => {
    const { repo } = await watched()
    const dag = tree('a')
    await putAll(repo, dag.blocks)
    await repo.datastore.put(key(`/pins/pin/${'a'.repeat(32)}`), encode({ cid: dag.cid.bytes, mode: 0 }))
    await repo.datastore.put(key('/pins/state/dirty'), Uint8Array.of(1))
    expect(await collected(repo)).toEqual([])
    expect(await pinsOf(repo)).toEqual([`${dag.cid} recursive`])
  })

  it.each([
    [{ recursive: 'no' }, /recursive.*boolean/],
    [{ recursve: false }, /no "recursve"/],
    [{ name: 'é'.repeat(128) }, /at most 255 bytes/],
    [{ metadata: [1] }, /is an object/],
    [{ metadata: { n: 1n } }, /JSON cannot hold/],
    [{ metadata: { big: 'x'.repeat(70_000) } }, /65536 bytes/],
    [{ metadata: { 'stowage:expiresAt': 1 } }, /reserved/],
    [{ expiresAt: 5 }, /valid Date/],
    [{ expiresAt: new Date(5) }, /has passed/],
    [{ signal: AbortSignal.abort() }, /aborted/],
  ])('refuses bad options, case %#', async (options, message) => {
    const { repo } = await watched()
    await expect(pinned(repo, tree('a'), options)).rejects.toThrow(message)
    await repo.close()
    await repo.open()
    expect(await pinsOf(repo)).toEqual([])
  })

  it('is refused by a repo that is closed or read-only', async () => {
    const repo = await initialised()
    await expect(repo.pins.add(block('a').cid)).rejects.toMatchObject({ code: 'ERR_NOT_OPEN' })
    const reader = repoAt(repo.path, { readOnly: true })
    await reader.open()
    for (const call of [reader.pins.add(block('a').cid), reader.pins.rm(block('a').cid), all(reader.gc())])
      await expect(call).rejects.toMatchObject({ code: 'ERR_READ_ONLY' })
  })
})

describe('a read-only repo', () => {
  it("follows another holder's pins", async () => {
    const [writer, datastore] = [await initialised(), new WatchedStore()]
    const view = Object.assign(new WatchedStore(), { values: datastore.values })
    const repo = repoAt(writer.path, { storageBackends: { datastore } })
    const reader = repoAt(writer.path, { storageBackends: { datastore: view }, readOnly: true })
    await Promise.all([repo.open(), reader.open()])
    const [a, b] = [tree('a'), tree('b')]
    const answers = () => Promise.all([a, b].map(({ inner }) => reader.pins.isPinned(inner.cid)))
    expect(await answers()).toEqual([false, false])
    await pinned(repo, a)
    expect(await answers()).toEqual([true, false])
    await pinned(repo, b)
    await repo.pins.rm(a.cid)
    expect(await answers()).toEqual([false, true])
    expect(await pinsOf(reader, { cid: b.inner.cid })).toEqual([`${b.inner.cid} indirect`])
    await repo.pins.rm(b.cid)
    expect(await answers()).toEqual([false, false])
  })
})

describe('listing', () => {
  it('gives each kind of pin, and no block twice', async () => {
    const { repo } = await watched()
    const [dag, lone] = [await pinned(repo, tree('a', 2)), block('lone')]
    await pinned(repo, { cid: lone.cid, blocks: [lone] }, { recursive: false })
    await repo.pins.add(dag.inner.cid)
    const recursive = [`${dag.cid} recursive`, `${dag.inner.cid} recursive`]
    const indirect = dag.files.map(({ cid }) => `${cid} indirect`)
    expect(await pinsOf(repo)).toEqual([...recursive, `${lone.cid} direct`].sort())
    expect(await pinsOf(repo, { type: 'direct' })).toEqual([`${lone.cid} direct`])
    expect(await pinsOf(repo, { type: 'indirect' })).toEqual(indirect.sort())
    expect(await pinsOf(repo, { type: 'all' })).toEqual(
      [...recursive, ...indirect, `${lone.cid} direct`].sort(),
    )
    expect(await all(repo.pins.ls({ cid: dag.inner.cid }))).toEqual([
      { cid: dag.inner.cid, type: 'recursive' },
      { cid: dag.inner.cid, type: 'indirect', root: dag.cid },
    ])
    await expect(pinsOf(repo, { type: 'some' })).rejects.toThrow(/recursive, direct, indirect, all/)
  })

  it('reads no block for the roots, and streams the rest', async () => {
    const { repo, store } = await watched()
    for (let n = 0; n < 200; n++) await pinned(repo, tree(`dag ${n}`, 5))
    store.calls = { get: 0, size: 0 }
    expect(await pinsOf(repo)).toHaveLength(200)
    expect(store.calls).toEqual({ get: 0, size: 0 })
    for await (const { type } of repo.pins.ls({ type: 'all' })) if (type === 'indirect') break
    expect(store.calls.get).toBeLessThanOrEqual(64)
  })
})

describe('unpinning', () => {
  it('reads no block, so a damaged one does not stop it', async () => {
    const { repo, store } = await watched()
    const dag = await pinned(repo, tree('a'))
    store.before = () => Promise.reject(systemError('EIO'))
    expect(await repo.pins.rm(dag.cid)).toEqual({ freed: 0 })
    await expect(repo.pins.rm(dag.cid)).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
  })

  it('removes a pin whose record is damaged, which listing names', async () => {
    const { repo } = await watched()
    const dag = await pinned(repo, tree('a'))
    const [record] = await all(repo.datastore.queryKeys({ under: key('/pins/pin') }))
    await repo.datastore.put(record, bytes('rubbish'))
    await expect(pinsOf(repo)).rejects.toThrow(String(record))
    expect(await collected(repo)).toEqual([])
    await repo.pins.rm(dag.cid)
    expect(await pinKeysOf(repo)).toEqual(['/stowage/generation'])
  })

  it('with free removes just what no other pin, MFS or hold keeps, and reads no other pin', async () => {
    const { repo, store } = await watched()
    const [own, other, direct, mfs, held, loose] = leaves(6)
    const [root, otherRoot, mfsRoot] = [folder(own, other, direct, mfs, held), folder(other), folder(mfs)]
    await putAll(repo, [own, other, direct, mfs, held, loose, root, otherRoot, mfsRoot])
    for (const { cid } of [root, otherRoot]) await repo.pins.add(cid)
    await repo.pins.add(direct.cid, { recursive: false })
    await repo.datastore.put(key('/local/filesroot'), mfsRoot.cid.bytes)
    await repo.hold().add(held.cid)
    store.calls.get = 0
    expect(await repo.pins.rm(root.cid, { free: true })).toEqual({ freed: 2 })
    expect(store.calls.get).toBe(2)
    expect(await stored(repo)).toEqual(hashesOf([other, direct, mfs, held, loose, otherRoot, mfsRoot]))
  })
})

describe('a pin that has lapsed', () => {
  it.each([
    ['gc', async (repo) => expect(await collected(repo)).toHaveLength(5)],
    ['isPinned', async (repo, dag) => expect(await repo.pins.isPinned(dag.inner.cid)).toBe(false)],
    ['delete', (repo, dag) => repo.blocks.delete(dag.inner.cid)],
  ])('is not listed, and is removed by %s', async (_, use) => {
    const repo = await opened()
    const later = await pinned(repo, tree('b'), { expiresAt: new Date(Date.now() + 10 * 3_600_000) })
    expect(await collected(repo)).toEqual([])
    const before = await pinKeysOf(repo)
    const dag = await pinned(repo, tree('a'), { expiresAt: inAnHour(), name: 'brief' })
    expect(await repo.pins.isPinned(dag.inner.cid)).toBe(true)
    skipHours(2)
    expect(await pinsOf(repo)).toEqual([`${later.cid} recursive`])
    await use(repo, dag)
    expect(await pinKeysOf(repo)).toEqual(before)
  })

  it('does not take with it a second record that a crash has left', async () => {
    const { repo } = await watched()
    const dag = await pinned(repo, tree('a'), { expiresAt: inAnHour() })
    const first = await all(repo.datastore.query({}))
    await repo.pins.add(dag.cid)
    await all(repo.datastore.putMany(first))
    expect(await repo.pins.isPinned(dag.inner.cid)).toBe(true)
    skipHours(2)
    await expect(repo.blocks.delete(dag.inner.cid)).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
  })

  it('does not take a later pin of its CID with it', async () => {
    const { repo } = await watched()
    const dag = await pinned(repo, tree('a'), { expiresAt: inAnHour() })
    skipHours(2)
    await repo.pins.add(dag.cid, { recursive: false })
    expect(await collected(repo)).toEqual(hashesOf(dag.blocks.slice(1)))
  })
})

describe('deleting a block', () => {
  it('is refused while it is pinned or held, unless forced', async () => {
    const repo = await opened()
    const [dag, held] = [await pinned(repo, tree('a')), block('held')]
    const hold = repo.hold()
    await repo.blocks.put(held.cid, held.bytes, { hold })
    await expect(repo.blocks.delete(dag.files[0].cid)).rejects.toThrow(`the pin ${dag.cid} keeps it`)
    for (const { cid } of [dag.root, dag.inner, held]) {
      await expect(all(repo.blocks.deleteMany([cid]))).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
    }
    expect(await stored(repo)).toHaveLength(6)
    hold.release()
    await repo.blocks.delete(held.cid)
    await repo.blocks.delete(dag.root.cid, { force: true })
    await all(repo.blocks.deleteMany([dag.inner.cid], { force: true }))
    expect(await stored(repo)).toEqual(hashesOf(dag.files))
  })

  it('reads no block, however large the pinned DAG, even just after opening', async () => {
    const { repo, store } = await watched()
    const groups = Array.from({ length: 40 }, (_, n) => tree(`group ${n}`, 1000))
    const root = folder(...groups)
    await pinned(repo, {
      cid: root.cid,
      blocks: [root, block('loose'), ...groups.flatMap(({ blocks }) => blocks)],
    })
    await repo.close()
    await repo.open()
    store.calls = { get: 0, size: 0 }
    await repo.blocks.delete(block('loose').cid)
    for (const { files } of groups)
      await expect(repo.blocks.delete(files[7].cid)).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
    expect(store.calls).toMatchObject({ get: 0, size: 0 })
    await repo.pins.rm(root.cid)
    await collected(repo)
    expect(await keysOf(repo.datastore)).toEqual(['/stowage/generation'])
  })

  it("walks a pin of Kubo's only once", async () => {
    const { repo, store } = await watched()
    const dag = await pinned(repo, tree('a'))
    await dropLinkLists(repo)
    for (const reads of [2, 0]) {
      store.calls.get = 0
      await expect(repo.blocks.delete(dag.files[0].cid)).rejects.toMatchObject({ code: 'ERR_BLOCK_PINNED' })
      expect(store.calls.get).toBe(reads)
      await repo.close()
      await repo.open()
    }
  })

  it("is refused while damage hides what a pin of Kubo's keeps", async () => {
    const repo = await opened()
    const dag = await pinned(repo, tree('a'))
    await dropLinkLists(repo)
    writeFileSync(fileOf(repo, dag.inner.cid), 'xyz')
    const { cid } = dag.files[0]
    for (const call of [() => repo.blocks.delete(cid), () => repo.pins.isPinned(cid)])
      await expect(call()).rejects.toMatchObject({
        code: 'ERR_BROKEN_DAG',
        root: dag.cid,
        cid: dag.inner.cid,
      })
    await putAll(repo, [dag.inner])
    expect(await repo.pins.isPinned(cid)).toBe(true)
  })
})
