import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { LevelDatastore } from '@stowage/datastore-level'
import { Level } from 'level'
import { describe, expect, it } from 'vitest'
import { collected, hashesOf, pinned, pinsOf, putAll, stored, tree } from '../../../testing/dags.js'
import { all, block, errorOf, key, keysOf, text } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { startScript } from '../../../testing/processes.js'
import { fileOf, initialised, opened, read, repoAt, write } from './repos.js'

const [A, B] = [tree('a'), tree('b')]
const datastoreOf = (repo) => join(repo.path, 'datastore')

async function during(repo, work = () => {}) {
  await repo.open()
  const result = await work(repo)
  await repo.close()
  return result
}

/** A closed repo in which `A` is pinned. */
async function withPin(options) {
  const repo = await initialised({}, options)
  await during(repo, () => pinned(repo, A))
  return repo
}

/** Leaves a repo as Kubo, or version 0.1.0, would have written it. */
async function dropGeneration(repo, datastore = new LevelDatastore(datastoreOf(repo))) {
  await during(datastore, () => datastore.delete(key('/stowage/generation')))
  rmSync(join(repo.path, 'datastore_generation'))
}

function copyOf(folder) {
  const copy = join(tempFolder(), 'copy')
  cpSync(folder, copy, { recursive: true })
  return copy
}

function replaceDatastore(repo, folder) {
  rmSync(datastoreOf(repo), { recursive: true, force: true })
  cpSync(folder, datastoreOf(repo), { recursive: true })
}

/** Every call that would take a block for unpinned refuses, on two openings. */
async function expectDoubt(repo, reason) {
  for (let opening = 0; opening < 2; opening++) {
    await during(repo, async () => {
      const before = await stored(repo)
      const { cid } = block('not pinned')
      expect(await repo.pins.doubt()).toBe(reason)
      for (const call of [
        () => collected(repo),
        () => collected(repo, { dryRun: true }),
        () => all(repo.verify()),
        () => repo.pins.isPinned(cid),
        () => repo.blocks.delete(cid),
        () => repo.pins.rm(cid, { free: true }),
      ])
        await expect(call()).rejects.toMatchObject({
          name: 'UnknownRootsError',
          code: 'ERR_UNKNOWN_ROOTS',
          reason,
        })
      expect(await stored(repo)).toEqual(before)
    })
  }
}

const garbageOf = (repo) => during(repo, collected)

describe.each([
  ['that has a generation', () => {}],
  ['that has none yet', dropGeneration],
])('a repo %s', (_, prepare) => {
  it.each([
    ['gone', () => {}],
    ['an empty folder', mkdirSync],
  ])('refuses while its datastore is %s, and collects once that is back', async (_, leave) => {
    const repo = await withPin()
    await prepare(repo)
    const away = join(tempFolder(), 'away')
    renameSync(datastoreOf(repo), away)
    leave(datastoreOf(repo))
    await expectDoubt(repo, 'missing')
    replaceDatastore(repo, away)
    expect(await garbageOf(repo)).toEqual([])
  })

  it('refuses after a repair by LevelDB, though that has kept the newest entries', async () => {
    const repo = await withPin()
    const [table] = readdirSync(datastoreOf(repo)).filter((name) => name.endsWith('.ldb'))
    await during(repo, () => pinned(repo, B))
    await prepare(repo)
    rmSync(join(datastoreOf(repo), table))
    await Level.repair(datastoreOf(repo))
    await expectDoubt(repo, 'salvaged')
    await during(repo, () => repo.pins.confirm())
    expect(await garbageOf(repo)).toEqual(hashesOf(A.blocks))
  })

  it('refuses without the datastore that it was made with, and goes on collecting with it', async () => {
    const datastore = new LevelDatastore(tempFolder())
    const repo = await withPin({ storageBackends: { datastore } })
    await prepare(repo, datastore)
    await expectDoubt(repoAt(repo.path), prepare === dropGeneration ? 'missing' : 'external')
    expect(await garbageOf(repo)).toEqual([])
    await expectDoubt(
      repoAt(repo.path, { storageBackends: { datastore: new MemoryDatastore() } }),
      'replaced',
    )
    expect(await garbageOf(repo)).toEqual([])
  })

  it('collects once every pin has been removed', async () => {
    const repo = await withPin()
    await during(repo, () => repo.pins.rm(A.cid))
    await prepare(repo)
    expect(await garbageOf(repo)).toEqual(hashesOf(A.blocks))
  })
})

it('protects a repo without a generation from a stray LevelDB, once it has been opened with its store', async () => {
  const datastore = new LevelDatastore(tempFolder())
  const repo = await withPin({ storageBackends: { datastore } })
  await dropGeneration(repo, datastore)
  await during(new LevelDatastore(datastoreOf(repo)))
  await during(repoAt(repo.path))
  await repo.open()
  // Opening is enough: a service may never close.
  expect(existsSync(join(repo.path, 'datastore_generation'))).toBe(true)
  await repo.close()
  await expectDoubt(repoAt(repo.path), 'external')
  expect(await garbageOf(repo)).toEqual([])
})

it('names the cause and the way on, and then keeps what was pinned again', async () => {
  const repo = await withPin()
  await during(repo, () => pinned(repo, B))
  rmSync(datastoreOf(repo), { recursive: true })
  await during(repo, async () => {
    expect((await errorOf(collected(repo))).message).toMatch(
      /datastore has gone missing.*Put the datastore back.*pins\.confirm\(\)/,
    )
    await repo.pins.add(A.cid)
    await repo.pins.confirm()
    expect(await collected(repo, { dryRun: true })).toEqual(hashesOf(B.blocks))
  })
  expect(await garbageOf(repo)).toEqual(hashesOf(B.blocks))
})

describe('a damaged LevelDB', () => {
  function damageOldestTable(repo) {
    const [name] = readdirSync(datastoreOf(repo))
      .filter((name) => name.endsWith('.ldb'))
      .sort()
    const table = readFileSync(join(datastoreOf(repo), name))
    table[20] ^= 0xff
    writeFileSync(join(datastoreOf(repo), name), table)
  }

  it.each([
    ['the repo', (repo) => repo.salvage()],
    [
      'the store',
      (repo) => LevelDatastore.salvage(datastoreOf(repo)).then(({ backup }) => ({ backups: [backup] })),
    ],
  ])('opens after a salvage by %s, and is in doubt even without its backup', async (_, salvage) => {
    const repo = await withPin()
    await during(repo, () => pinned(repo, B))
    expect(await repo.salvage()).toEqual({ backups: [] })
    damageOldestTable(repo)
    await expect(repo.open()).rejects.toMatchObject({ cause: { code: 'LEVEL_CORRUPTION' } })
    const { backups } = await salvage(repo)
    rmSync(backups[0], { recursive: true })
    await expectDoubt(repo, 'salvaged')
    expect(await during(repo, pinsOf)).toEqual([`${B.cid} recursive`])
    await during(repo, () => repo.pins.confirm())
    expect(await garbageOf(repo)).toEqual(hashesOf(A.blocks))
  })

  it('stops GC, deletes and verify when the damage comes after opening', async () => {
    const repo = await withPin()
    await repo.open()
    await pinned(repo, B)
    damageOldestTable(repo)
    for (const call of [
      () => collected(repo),
      () => repo.pins.rm(B.cid, { free: true }),
      () => repo.pins.isPinned(block('loose').cid),
      () => repo.blocks.delete(block('loose').cid),
      () => all(repo.verify()),
    ])
      await expect(call()).rejects.toMatchObject({ cause: { code: 'LEVEL_CORRUPTION' } })
    expect(await stored(repo)).toHaveLength(10)
  })
})

it("refuses another repo's datastore", async () => {
  const [repo, other] = [await withPin(), await withPin()]
  const own = copyOf(datastoreOf(repo))
  replaceDatastore(repo, datastoreOf(other))
  await expectDoubt(repo, 'replaced')
  replaceDatastore(repo, own)
  expect(await garbageOf(repo)).toEqual([])
})

it.each([1, 3])('refuses the datastore of a backup that has been opened %i times since', async (openings) => {
  const repo = await withPin()
  const backup = repoAt(copyOf(repo.path))
  for (let opening = 0; opening < openings; opening++) await during(backup)
  await during(repo, () => pinned(repo, B))
  replaceDatastore(repo, datastoreOf(backup))
  await expectDoubt(repo, 'outdated')
})

it('collects on each of the machines that take turns on shared stores, with a root each', async () => {
  const storageBackends = { blocks: new MemoryDatastore(), datastore: new MemoryDatastore() }
  const [first, second] = [await withPin({ storageBackends }), await initialised({}, { storageBackends })]
  for (const repo of [second, second, second, first, first, first, second])
    expect(await garbageOf(repo)).toEqual([])
  await during(second, async ({ datastore }) => {
    expect(JSON.parse(text(await datastore.get(key('/stowage/generation')))).generations).toHaveLength(4)
  })
})

it('collects after a crash between the two writes of a generation', async () => {
  const repo = await withPin()
  const before = read(repo, 'datastore_generation')
  for (let crash = 0; crash < 3; crash++) {
    expect(await garbageOf(repo)).toEqual([])
    write(repo, 'datastore_generation', before)
  }
})

it('refuses a datastore that is emptied while the repo is open', async () => {
  const repo = await opened()
  await pinned(repo, A)
  await all(repo.datastore.deleteMany(await all(repo.datastore.queryKeys({}))))
  await expect(collected(repo)).rejects.toMatchObject({ reason: 'replaced' })
  await repo.close()
  await expectDoubt(repo, 'replaced')
})

describe('a restored datastore is refused if it lacks', () => {
  it.each([
    ['a pin', (repo) => repo.pins.add(B.cid)],
    ['an MFS root', (repo) => repo.datastore.put(key('/local/filesroot'), B.cid.bytes)],
  ])('%s of the same opening as its backup', async (_, keep) => {
    const datastore = new MemoryDatastore()
    const repo = await opened({}, { storageBackends: { datastore } })
    await pinned(repo, A)
    const backup = await all(datastore.query({}))
    await putAll(repo, B.blocks)
    const before = read(repo, 'datastore_generation')
    await keep(repo)
    // With no close, which a service that is killed never gets to.
    await expect.poll(() => read(repo, 'datastore_generation')).not.toBe(before)
    await repo.close()

    const restored = new MemoryDatastore()
    await all(restored.putMany(backup))
    await expectDoubt(repoAt(repo.path, { storageBackends: { datastore: restored } }), 'outdated')
    expect(await garbageOf(repo)).toEqual([])
  })

  it('a pin that was acknowledged just before a kill', async () => {
    const repo = await withPin()
    await during(repo, () => putAll(repo, B.blocks))
    const backup = copyOf(datastoreOf(repo))
    const child = startScript(
      `import { Repo } from '@stowage/repo'
      import { CID } from 'multiformats/cid'
      const repo = new Repo(process.argv[1])
      await repo.open()
      await repo.pins.add(CID.parse('${B.cid}'))
      process.kill(process.pid, 'SIGKILL')`,
      repo.path,
    )
    await child.exited
    replaceDatastore(repo, backup)
    await expectDoubt(repo, 'outdated')
  })
})

it('refuses the right datastore too, once pins have been made in its stand-in', async () => {
  const repo = await withPin()
  const own = copyOf(datastoreOf(repo))
  rmSync(datastoreOf(repo), { recursive: true })
  await during(repo, () => pinned(repo, B))
  replaceDatastore(repo, own)
  await expectDoubt(repo, 'divided')
})

it.each(['', '{}', '{"id":"a"}', '{"doubt":"toString"}'])(
  'refuses when the record in its root is %j',
  async (record) => {
    const repo = await withPin()
    write(repo, 'datastore_generation', record)
    await expectDoubt(repo, 'unreadable')
    await during(repo, () => repo.pins.confirm())
    expect(await garbageOf(repo)).toEqual([])
  },
)

it('leaves no doubt behind when a link to the datastore leads nowhere for a while', async () => {
  const repo = await withPin()
  const [volume, away] = [join(tempFolder(), 'volume'), join(tempFolder(), 'away')]
  renameSync(datastoreOf(repo), away)
  symlinkSync(volume, datastoreOf(repo))
  await expect(repo.open()).rejects.toMatchObject({ code: 'ERR_OPEN_FAILED' })
  renameSync(away, volume)
  expect(await garbageOf(repo)).toEqual([])
})

it('refuses blocks that were there before init, unless their pins were too', async () => {
  const [blocks, datastore] = [new MemoryDatastore(), new MemoryDatastore()]
  await withPin({ storageBackends: { blocks, datastore } })
  await expectDoubt(await initialised({}, { storageBackends: { blocks } }), 'inherited')
  expect(await garbageOf(await initialised({}, { storageBackends: { blocks, datastore } }))).toEqual([])
})

it('collects with stores in memory, which lose their blocks along with their pins', async () => {
  const storageBackends = { blocks: () => new MemoryDatastore(), datastore: () => new MemoryDatastore() }
  const repo = repoAt((await withPin({ storageBackends })).path, { storageBackends })
  await repo.open()
  await putAll(repo, B.blocks)
  expect(await collected(repo)).toEqual(hashesOf(B.blocks))
})

it.each([
  ['a copy', async (repo, copy = repoAt(join(tempFolder(), 'copy'))) => repo.copyTo(copy).then(() => copy)],
  ['a conversion', (repo) => repo.convert({ datastore: new MemoryDatastore() }).then(() => repo)],
])('passes its certainty, or its doubt, on to %s', async (_, move) => {
  expect(
    await during(await move(await withPin()), async (repo) => [await pinsOf(repo), await collected(repo)]),
  ).toEqual([[`${A.cid} recursive`], []])
  const repo = await withPin()
  rmSync(datastoreOf(repo), { recursive: true })
  await expectDoubt(await move(repo), 'missing')
})

it('refuses in a copy as in its source, while a block that was set aside may hide a part of MFS', async () => {
  const [repo, copy] = [await opened(), repoAt(join(tempFolder(), 'copy'))]
  await putAll(repo, A.blocks)
  await repo.datastore.put(key('/local/filesroot'), A.cid.bytes)
  writeFileSync(fileOf(repo, A.inner.cid), 'xyz')
  await all(repo.verify({ setAside: true }))
  await repo.close()
  await repo.copyTo(copy)
  await expect(garbageOf(copy)).rejects.toMatchObject({ code: 'ERR_BROKEN_DAG', cid: A.inner.cid })
})

it('names its doubt when it is copied', async () => {
  const [repo, leftOut] = [await withPin(), []]
  rmSync(datastoreOf(repo), { recursive: true })
  await repo.copyTo(repoAt(tempFolder()), { onLeftOut: ({ reason }) => leftOut.push(reason) })
  expect(leftOut).toEqual([expect.stringMatching(/pins may be missing.*datastore has gone missing/)])
})

it('keeps the same record in the root and in the datastore, from its first pin on', async () => {
  const repo = await opened()
  await putAll(repo, A.blocks)
  await repo.close()
  await repo.open()
  expect([await keysOf(repo.datastore), existsSync(join(repo.path, 'datastore_generation'))]).toEqual([
    [],
    false,
  ])
  await repo.pins.add(A.cid)
  expect(read(repo, 'datastore_generation')).toMatch(
    /^\{"id":"[0-9a-f]{32}","generations":\["[0-9a-f]{32}"\]\}$/,
  )
  expect(text(await repo.datastore.get(key('/stowage/generation')))).toBe(read(repo, 'datastore_generation'))
})
