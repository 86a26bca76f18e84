import {
  chmodSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { describe, expect, it } from 'vitest'
import {
  cbor,
  collected,
  folder,
  hashesOf,
  inline,
  json,
  leaves,
  pinned,
  putAll,
  stored,
  tree,
} from '../../../testing/dags.js'
import { all, block, bytes, errorOf, key, text } from '../../../testing/data.js'
import { snapshot, tempFolder } from '../../../testing/folders.js'
import { seededRandom } from '../../../testing/seeded-random.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { momentOf, newFolder, restored, within } from './backups.js'
import {
  BLOCK_KINDS,
  fileOf,
  flatfs,
  inMemory,
  LEVELDS,
  mountSpec,
  opened,
  read,
  repoAt,
  WatchedStore,
  write,
} from './repos.js'

const MFS = key('/local/filesroot')
const PRIVATE_KEY = Uint8Array.of(8, 1, 0x12, 2, 7, 7)
const READ_ONLY = { readOnly: true }

async function tagged(repo, name, dag, options) {
  await putAll(repo, dag.blocks)
  await repo.tags.set(name, dag.cid, options)
  return dag
}

/** Runs `act` once, when a backup has taken its first moment and has copied no block yet. */
function afterMoment(store, act) {
  store.before = async (name) => {
    if (name !== 'get') return
    store.before = () => {}
    await act()
  }
}

describe.each(BLOCK_KINDS)('a backup of a repo on %s', (blocks) => {
  it('has every kind of root with its blocks, the keys and the config, and no garbage', async () => {
    const repo = await opened({ Custom: 1 }, { blocks })
    const pin = await pinned(repo, tree('pin'), { name: 'a', metadata: { b: 1 } })
    const direct = await pinned(repo, tree('direct'), { recursive: false })
    const [tag, mfs] = [await tagged(repo, 'site', tree('tag')), tree('mfs')]
    const beneath = block('beneath an identity block')
    const mixed = cbor(inline(json(beneath)), inline(block('inline')))
    await pinned(repo, { cid: mixed.cid, blocks: [mixed, beneath] })
    await putAll(repo, [...mfs.blocks, block('garbage')])
    await repo.datastore.put(MFS, mfs.cid.bytes)
    await repo.datastore.put(key('/app/large'), new Uint8Array(100_000).fill(3))
    await repo.keys.put(key('/deep/key'), bytes('secret'))
    await repo.keystore.put('site', PRIVATE_KEY)
    await repo.root.put(key('/swarm.key'), bytes('swarm'))
    mkdirSync(join(repo.path, 'denylists'))
    write(repo, 'denylists/a.deny', 'denied')

    const path = newFolder()
    const kept = [...pin.blocks, direct.root, ...tag.blocks, ...mfs.blocks, mixed, beneath]
    const size = kept.reduce((sum, { bytes }) => sum + bytes.length, 0)
    expect(await repo.backup(path)).toEqual({
      path,
      time: expect.any(Date),
      ...{ blocks: kept.length, bytes: size, copiedBlocks: kept.length, copiedBytes: size, removedBlocks: 0 },
    })
    expect(await repo.backup(path)).toMatchObject({ blocks: kept.length, copiedBlocks: 0, removedBlocks: 0 })
    for (const name of [
      'config',
      'swarm.key',
      'keystore',
      'keystore/key_onuxizi',
      'keys/deep/key.data',
      'denylists',
    ])
      expect(statSync(join(path, name)).mode, name).toBe(statSync(join(repo.path, name)).mode)
    expect(read({ path }, 'denylists/a.deny')).toBe('denied')
    expect(await restored(path)).toEqual({ moment: await momentOf(repo), blocks: hashesOf(kept) })
    expect(await within(path, collected)).toEqual([])
  })

  it.each(thinned(upTo(30), 10))(
    'has just what GC leaves, and copies just what is new (seed %i)',
    async (seed) => {
      const random = seededRandom(seed)
      const pick = (items) => items[Math.floor(random() * items.length)]
      const nodes = leaves(20)
      for (const _ of upTo(40)) nodes.push(pick([folder, cbor])(...upTo(3).map(() => pick(nodes))))
      const [repo, path] = [await opened({}, { blocks, sync: false }), newFolder()]
      let before = []
      for (const _ of upTo(8)) {
        await putAll(repo, nodes)
        for (const { cid } of await all(repo.pins.ls())) if (random() < 0.5) await repo.pins.rm(cid)
        await repo.pins.add(pick(nodes).cid, { recursive: random() < 0.5 })
        // A partial tag keeps the same bytes under another codec.
        await repo.tags.set(pick(['a', 'b']), pick(nodes).cid, { partial: random() < 0.5 })
        await repo.datastore.put(MFS, pick(nodes).cid.bytes)
        const { copiedBlocks, removedBlocks } = await repo.backup(path)
        await collected(repo)
        const now = await stored(repo)
        expect(await restored(path, { readOnly: random() < 0.7 })).toEqual({
          moment: await momentOf(repo),
          blocks: now,
        })
        expect(copiedBlocks).toBe(now.filter((hash) => !before.includes(hash)).length)
        expect(removedBlocks).toBe(before.filter((hash) => !now.includes(hash)).length)
        before = now
      }
    },
  )

  it.each(['its own opening', 'a read-only opening', 'a shared opening that is not the owner'])(
    'has one moment while tags move and GC runs, through %s',
    async (way) => {
      const shared = way.includes('shared')
      const [repo, path] = [await opened({}, { blocks, shared, sync: false }), newFolder()]
      const source = way.includes('own opening')
        ? repo
        : repoAt(repo.path, shared ? { shared, sync: false } : READ_ONLY)
      await source.open()
      // The first tag is never behind the second, nor more than one ahead. Between them lie many pages of entries.
      await all(
        repo.datastore.putMany(upTo(5000).map((n) => ({ key: key(`/m/${n}`), value: new Uint8Array(200) }))),
      )
      let version = 0
      const step = async () => {
        const [dag, options] = [tree(`version ${++version}`, 20), { metadata: { version } }]
        const hold = repo.hold()
        await putAll(repo, dag.blocks, { hold })
        await repo.datastore.put(key('/a'), bytes(String(version)))
        await repo.tags.set('first', dag.cid, options)
        await repo.keys.put(key('/version'), bytes(String(version)))
        await repo.tags.set('second', dag.cid, options)
        hold.release()
        await collected(repo)
      }
      await step()
      let isDone = false
      const writing = (async () => {
        while (!isDone) await step()
      })()
      try {
        for (const _ of upTo(5)) {
          const acknowledged = version - 1
          await source.backup(path)
          await restored(path, READ_ONLY)
          const seen = await within(
            path,
            async (copy) => [
              Number(text(await copy.datastore.get(key('/a')))),
              (await copy.tags.get('first')).metadata.version,
              Number(text(await copy.keys.get(key('/version')))),
              (await copy.tags.get('second')).metadata.version,
            ],
            READ_ONLY,
          )
          expect(seen).toEqual(seen.toSorted((a, b) => b - a))
          expect(seen[0] - seen[3]).toBeLessThanOrEqual(1)
          expect(seen[3]).toBeGreaterThanOrEqual(acknowledged)
        }
      } finally {
        isDone = true
        await writing
      }
      expect(version).toBeGreaterThan(5)
    },
  )

  it('gives back the room of what has gone', async () => {
    const [repo, path] = [await opened({}, { blocks }), newFolder()]
    for (const n of upTo(4)) {
      const file = block(new Uint8Array(2 ** 20).fill(n))
      await tagged(repo, 'file', { cid: file.cid, blocks: [file] })
      await repo.backup(path)
    }
    expect((await within(path, (copy) => copy.stat())).repoSize).toBeLessThan(1.5 * 2 ** 20)
  })

  it('replaces a damaged block that an unfinished run has left', async () => {
    const [repo, path] = [await opened({}, { blocks }), newFolder()]
    await repo.backup(path)
    const dag = await pinned(repo, tree('kept'))
    await within(path, (copy) => copy.blocks.put(dag.files[0].cid, bytes('other bytes')))
    rmSync(join(path, '.stowage-backup/blocks-stamp'))
    await repo.backup(path)
    expect((await restored(path)).blocks).toEqual(hashesOf(dag.blocks))
  })

  it.each(['a block', 'its list of blocks'])('is whole again after it has lost %s', async (lost) => {
    const [repo, path] = [await opened({}, { blocks }), newFolder()]
    const dag = await pinned(repo, tree('kept'))
    await repo.backup(path)
    if (lost !== 'a block') writeFileSync(join(path, '.stowage-backup-record/blocks'), 'damaged record')
    else if (blocks === 'flatfs') rmSync(fileOf({ path }, dag.files[0].cid))
    else await within(path, (copy) => copy.blocks.delete(dag.files[0].cid, { force: true }))
    expect(await repo.backup(path)).toMatchObject({ copiedBlocks: lost === 'a block' ? 1 : 0 })
    expect((await restored(path)).blocks).toEqual(hashesOf(dag.blocks))
  })
})

describe("a backup of a repo whose blocks are in an application's store", () => {
  async function watchedRepo() {
    const store = new WatchedStore()
    return { store, repo: await opened({}, { storageBackends: { blocks: store } }), path: newFolder() }
  }

  it('reads only what has changed, and leaves that store open', async () => {
    const { store, repo, path } = await watchedRepo()
    const [same, added] = [tree('same', 100), block('added')]
    const [first, second] = [folder(same.root), folder(same.root, added)]
    await tagged(repo, 'site', { cid: first.cid, blocks: [first, ...same.blocks] })
    await repo.backup(path)
    await tagged(repo, 'site', { cid: second.cid, blocks: [second, added] })
    store.calls = { get: 0, size: 0, write: 0 }
    await repo.backup(path)
    expect(store.calls).toEqual({ get: 2, size: 0, write: 0 })
    expect(await repo.blocks.get(added.cid)).toEqual(added.bytes)
    expect((await restored(path)).blocks).toEqual(hashesOf([second, added, ...same.blocks]))
  })

  it('keeps the blocks of its moment from GC, and only until it ends', async () => {
    const { store, repo, path } = await watchedRepo()
    const old = await tagged(repo, 'site', tree('old'))
    afterMoment(store, () => tagged(repo, 'site', tree('new')).then(() => collected(repo)))
    await repo.backup(path)
    expect((await restored(path)).blocks).toEqual(hashesOf(old.blocks))
    expect(await collected(repo)).toEqual(hashesOf(old.blocks))
  })

  it('goes on to a later moment when it cannot keep them', async () => {
    const { store, repo, path } = await watchedRepo()
    const reader = repoAt(repo.path, { readOnly: true, storageBackends: { blocks: store } })
    await tagged(repo, 'site', tree('old'))
    afterMoment(store, () => tagged(repo, 'site', tree('new')).then(() => collected(repo)))
    await reader.backup(path)
    expect((await restored(path)).blocks).toEqual(hashesOf(tree('new').blocks))
  })

  it('does not take a block that GC has removed from MFS for one that MFS never had', async () => {
    const { store, repo, path } = await watchedRepo()
    const [old, now] = [tree('old'), tree('new')]
    await putAll(repo, [...old.blocks, ...now.blocks])
    await repo.datastore.put(MFS, old.cid.bytes)
    afterMoment(store, async () => {
      await repo.datastore.put(MFS, now.cid.bytes)
      await repo.blocks.delete(old.files[0].cid, { force: true })
    })
    await repo.backup(path)
    expect((await restored(path)).blocks).toEqual(hashesOf(now.blocks))
  })

  it('keeps a second backup out of its folder meanwhile', async () => {
    const { store, repo, path } = await watchedRepo()
    await pinned(repo, tree('kept'))
    const errors = []
    afterMoment(store, async () => errors.push(await errorOf(repo.backup(path))))
    await repo.backup(path)
    expect(errors).toMatchObject([
      {
        code: 'ERR_LOCK_EXISTS',
        message: expect.stringMatching(/is locked by [^.]*\. Another backup .* may be running/),
      },
    ])
    expect((await restored(path)).blocks).toEqual(hashesOf(tree('kept').blocks))
  })
})

it('leaves out what MFS and a partial tag lack, and takes it along once it has come', async () => {
  const [repo, path] = [await opened(), newFolder()]
  const [mfs, partial] = [tree('mfs'), tree('partial')]
  await putAll(repo, [mfs.root])
  await repo.datastore.put(MFS, mfs.cid.bytes)
  await tagged(repo, 'part', { cid: partial.cid, blocks: [partial.root] }, { partial: true })
  await repo.backup(path)
  expect(await within(path, stored, READ_ONLY)).toEqual(await stored(repo))
  await putAll(repo, [...mfs.blocks, ...partial.blocks])
  await repo.backup(path)
  expect((await restored(path)).blocks).toEqual(await stored(repo))
})

it("has the pin that a change of Kubo's has only half written", async () => {
  const [repo, path] = [await opened(), newFolder()]
  const dag = await pinned(repo, tree('half'))
  await all(repo.datastore.deleteMany(repo.datastore.queryKeys({ prefix: '/pins/index/' })))
  await repo.datastore.put(key('/pins/state/dirty'), Uint8Array.of(1))
  await repo.backup(path)
  expect(await restored(path)).toMatchObject({
    moment: { pins: [{ cid: dag.cid }] },
    blocks: hashesOf(dag.blocks),
  })
})

it('follows the changes to files, and copies the secrets that lie behind links', async () => {
  const [repo, path, elsewhere] = [await opened(), newFolder(), tempFolder()]
  await repo.keystore.put('old', PRIVATE_KEY)
  write(repo, 'gone', 'soon')
  await repo.backup(path)
  await repo.keystore.delete('old')
  await repo.keystore.put('new', PRIVATE_KEY)
  await repo.config.set('Custom', 2)
  rmSync(join(repo.path, 'gone'))
  await repo.close()
  for (const name of ['config', 'keystore']) {
    renameSync(join(repo.path, name), join(elsewhere, name))
    symlinkSync(join(elsewhere, name), join(repo.path, name))
  }
  mkdirSync(join(repo.path, 'blocks.before-convert'))
  const leftOut = []
  await repo.backup(path, { onLeftOut: ({ path }) => leftOut.push(path) })
  const moment = await within(repo.path, momentOf)
  rmSync(elsewhere, { recursive: true })
  expect((await restored(path)).moment).toEqual(moment)
  expect(leftOut).toEqual([join(repo.path, 'blocks.before-convert')])
})

it("has an application's entries under /blocks, when the blocks have a store of their own", async () => {
  const [repo, path] = [await opened(), newFolder()]
  await repo.datastore.put(key('/blocks/alice'), bytes('bob'))
  await repo.backup(path)
  expect((await restored(path)).moment).toEqual(await momentOf(repo))
})

it('has no garbage, when the blocks lie in the datastore', async () => {
  const [repo, path] = [await opened({ Datastore: { Spec: LEVELDS } }), newFolder()]
  const dag = await pinned(repo, tree('kept'))
  await putAll(repo, [block('garbage')])
  await repo.backup(path)
  const { moment, blocks } = await restored(path)
  expect(blocks).toEqual(hashesOf(dag.blocks))
  expect(moment.datastore.filter((entry) => entry.startsWith('/blocks'))).toEqual([])
})

it("closes a folder that was open to all, since only the source's folder may have hidden a secret", async () => {
  const [repo, path] = [await opened(), tempFolder()]
  chmodSync(repo.path, 0o700)
  chmodSync(path, 0o755)
  await repo.backup(path)
  expect(statSync(path).mode & 0o777).toBe(0o700)
})

it("has the usual stores, wherever the source's are", async () => {
  const Spec = mountSpec(
    { ...LEVELDS, path: join(tempFolder(), 'blocks') },
    { ...LEVELDS, path: 'data/main' },
  )
  Spec.mounts.push({ ...LEVELDS, mountpoint: '/app', path: 'data/app' })
  const [repo, path] = [await opened({ Datastore: { Spec } }), newFolder()]
  const dag = await pinned(repo, tree('kept'))
  await repo.datastore.put(key('/app/a'), bytes('mounted'))
  await repo.backup(path)
  const { moment, blocks } = await restored(path)
  expect([moment.datastore, blocks]).toEqual([(await momentOf(repo)).datastore, hashesOf(dag.blocks)])
  expect(JSON.parse(read({ path }, 'datastore_spec')).mounts).toMatchObject([flatfs(), LEVELDS])
  expect(readdirSync(join(path, 'data'))).toEqual([])
})

describe('an earlier backup stays as it was', () => {
  async function backedUp() {
    const [repo, path] = [await opened(), newFolder()]
    await pinned(repo, tree('old'))
    await repo.backup(path)
    const before = await restored(path, READ_ONLY)
    const dag = await pinned(repo, tree('new'))
    const expectKept = async () => {
      const { moment, blocks } = await restored(path, READ_ONLY)
      expect(moment).toEqual(before.moment)
      expect(blocks).toEqual(expect.arrayContaining(before.blocks))
    }
    return { repo, path, dag, expectKept }
  }

  it.each([
    ['leaf', 'damaged'],
    ['leaf', 'missing'],
    ['directory', 'damaged'],
    ['directory', 'missing'],
  ])('when a %s of the source is %s', async (which, problem) => {
    const { repo, path, dag, expectKept } = await backedUp()
    const { cid } = which === 'leaf' ? dag.files[1] : dag.inner
    if (problem === 'damaged') writeFileSync(fileOf(repo, cid), 'other bytes')
    else rmSync(fileOf(repo, cid))
    const error = await errorOf(repo.backup(path))
    expect(error).toMatchObject({ code: 'ERR_BROKEN_DAG', problem })
    expect(error.message).toContain(`the pin ${dag.cid}: its block ${cid} is ${problem}`)
    await expectKept()
    await putAll(repo, dag.blocks)
    await repo.backup(path)
    expect((await restored(path)).blocks).toEqual(await stored(repo))
  })

  it('when a block of MFS has been set aside', async () => {
    const { repo, path, expectKept } = await backedUp()
    const mfs = tree('mfs')
    await putAll(repo, mfs.blocks)
    await repo.datastore.put(MFS, mfs.cid.bytes)
    writeFileSync(fileOf(repo, mfs.inner.cid), 'other bytes')
    await all(repo.verify({ setAside: true }))
    expect((await errorOf(repo.backup(path))).message).toContain(`its block ${mfs.inner.cid} is missing`)
    await expectKept()
  })

  it.each(['missing', 'made anew', 'made anew, without a generation'])(
    "when the source's datastore is %s",
    async (state) => {
      const { repo, path, expectKept } = await backedUp()
      await repo.close()
      rmSync(join(repo.path, 'datastore'), { recursive: true })
      if (state.endsWith('generation')) rmSync(join(repo.path, 'datastore_generation'))
      if (state !== 'missing') {
        const other = await opened()
        await other.close()
        renameSync(join(other.path, 'datastore'), join(repo.path, 'datastore'))
      }
      expect((await errorOf(repo.backup(path))).code).toBe('ERR_UNKNOWN_ROOTS')
      await expectKept()
    },
  )

  it('when the source has been made anew with the old config, and has a pin again', async () => {
    const { repo, path, expectKept } = await backedUp()
    await repo.close()
    const config = read(repo, 'config')
    rmSync(repo.path, { recursive: true })
    await repo.init()
    write(repo, 'config', config)
    await repo.open()
    await pinned(repo, tree('first again'))
    expect((await errorOf(repo.backup(path))).message).toMatch(/not the one that the backup in .* came from/)
    await expectKept()
  })

  it.each(['keystore/key_onuxizi', 'swarm.key'])(
    "when the source's %s is a link to a disk that has gone",
    async (name) => {
      const [repo, path, disk] = [await opened(), newFolder(), tempFolder()]
      await repo.keystore.put('site', PRIVATE_KEY)
      write(repo, 'swarm.key', 'secret')
      await repo.close()
      renameSync(join(repo.path, name), join(disk, 'moved'))
      symlinkSync(join(disk, 'moved'), join(repo.path, name))
      await repo.backup(path)
      const before = await restored(path, READ_ONLY)
      rmSync(disk, { recursive: true })
      expect((await errorOf(repo.backup(path))).message).toContain(`${name} is a link that leads nowhere`)
      expect(await restored(path, READ_ONLY)).toEqual(before)
    },
  )

  it('when the call is aborted', async () => {
    const { repo, path, expectKept } = await backedUp()
    const stop = new AbortController()
    const onProgress = ({ part }) => part === 'blocks' && stop.abort()
    expect((await errorOf(repo.backup(path, { signal: stop.signal, onProgress }))).name).toBe('AbortError')
    await expectKept()
  })

  it.each([
    ['a pin', (copy) => copy.pins.add(tree('old').inner.cid), /entry "\/pins\/pin\//],
    ['a tag', (copy) => copy.tags.set('mine', tree('old').cid), /entry/],
    ['an entry', (copy) => copy.datastore.put(key('/mine'), bytes('1')), /entry "\/mine"/],
    ['a key', (copy) => copy.keystore.put('mine', PRIVATE_KEY), /file "keystore/],
    ['a setting', (copy) => copy.config.set('Mine', 1), /file "config"/],
    ['a block', (copy) => putAll(copy, [block('mine')]), new RegExp(`block ${block('mine').cid}`)],
  ])('when it has been given %s since', async (_, change, message) => {
    const { repo, path } = await backedUp()
    await within(path, change)
    const before = await restored(path)
    for (const _ of upTo(2)) expect((await errorOf(repo.backup(path))).message).toMatch(message)
    expect(await restored(path)).toEqual(before)
  })

  it('when the source is a copy of that repo, or a new repo at its path', async () => {
    const { repo, path, expectKept } = await backedUp()
    await repo.close()
    const copy = repoAt(newFolder())
    await repo.copyTo(copy)
    rmSync(repo.path, { recursive: true })
    await repo.init()
    for (const other of [copy, repo])
      expect((await errorOf(other.backup(path))).message).toMatch(/backup of another repo/)
    await expectKept()
  })
})

it('goes on for a repo that has been restored from it, and that repo can have other backups', async () => {
  const [repo, path] = [await opened(), newFolder()]
  await pinned(repo, tree('kept'))
  await repo.backup(path)
  await repo.close()
  rmSync(repo.path, { recursive: true })
  await repoAt(path).copyTo(repo)
  expect(readdirSync(repo.path).filter((name) => name.startsWith('.stowage-backup'))).toEqual([])
  await repo.open()
  await pinned(repo, tree('new'))
  expect(await repo.backup(path)).toMatchObject({ copiedBlocks: 5 })
  expect(await repoAt(path).backup(newFolder())).toMatchObject({ copiedBlocks: 10 })
})

describe('backup refuses', () => {
  it("a folder with somebody's files, and another repo, and leaves them as they are", async () => {
    const [repo, other, documents] = [await opened(), await opened(), tempFolder()]
    await other.close()
    writeFileSync(join(documents, 'letter.txt'), 'mine')
    for (const path of [documents, other.path]) {
      const before = snapshot(path)
      expect((await errorOf(repo.backup(path))).message).toMatch(/is not a backup, and holds other data/)
      expect(snapshot(path)).toEqual(before)
    }
    expect((await errorOf(repo.backup(join(documents, 'letter.txt')))).message).toMatch(/not a folder/)
    expect(readFileSync(join(documents, 'letter.txt'), 'utf8')).toBe('mine')
  })

  it('a folder within the source, also through a link', async () => {
    const [repo, link] = [await opened(), join(tempFolder(), 'link')]
    symlinkSync(repo.path, link)
    for (const path of [repo.path, join(repo.path, 'in/side'), join(link, 'in')])
      expect((await errorOf(repo.backup(path))).message).toMatch(/lies in the repo to back up/)
    expect(existsSync(join(repo.path, 'in'))).toBe(false)
  })

  it.each(['datastore', 'blocks'])('a folder whose %s the source uses through a link', async (name) => {
    const [repo, path] = [await opened(), newFolder()]
    await repo.backup(path)
    await repo.close()
    rmSync(join(repo.path, name), { recursive: true })
    symlinkSync(join(path, name), join(repo.path, name))
    await repo.open()
    expect((await errorOf(repo.backup(path))).message).toContain(`${name}, which is a store of the repo`)
  })

  it('a folder within a backup or another repo, also through a link', async () => {
    const [repo, other, path, link] = [await opened(), await opened(), newFolder(), newFolder()]
    await repo.backup(path)
    symlinkSync(join(other.path, 'blocks'), link)
    for (const inner of [join(path, 'sub'), join(other.path, 'blocks/sub'), join(link, 'sub')]) {
      expect((await errorOf(repo.backup(inner))).message).toMatch(/lies in the repo or backup at/)
      expect(existsSync(inner)).toBe(false)
    }
  })

  it('a folder whose parent is missing', async () => {
    const [repo, disk] = [await opened(), newFolder()]
    expect((await errorOf(repo.backup(join(disk, 'ipfs')))).message).toContain(`no folder ${disk}.`)
    expect(existsSync(disk)).toBe(false)
  })

  it('a repo that was restored by copying, and first asks whether the two are swapped', async () => {
    const [repo, path, live] = [await opened(), newFolder(), newFolder()]
    await repo.backup(path)
    cpSync(path, live, { recursive: true })
    expect((await errorOf(repoAt(path).backup(live))).message).toMatch(/swapped\?.*source\.json/)
  })

  it('a datastore that it cannot read at one moment', async () => {
    for (const options of [inMemory(), { storageBackends: { datastore: new MemoryDatastore() } }])
      expect((await errorOf((await opened({}, options)).backup(newFolder()))).code).toBe('ERR_NOT_SUPPORTED')
  })

  it('wrong arguments', async () => {
    const repo = await opened()
    for (const call of [[], [''], [newFolder(), { onprogress() {} }]])
      expect((await errorOf(repo.backup(...call))).code).toBe('ERR_INVALID_PARAMETERS')
  })
})
