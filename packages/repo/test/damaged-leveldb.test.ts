import { randomBytes } from 'node:crypto'
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import {
  CachedDatastore,
  MemoryDatastore,
  MountDatastore,
  NamespaceDatastore,
  PartitionedDatastore,
  TieredDatastore,
} from '@stowage/datastore-core'
import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
import { HistoryDatastore } from '@stowage/datastore-history'
import { LevelDatastore } from '@stowage/datastore-level'
import { describe, expect, it } from 'vitest'
import { collected, hashesOf, pinned, putAll, stored, tree } from '../../../testing/dags.js'
import { all, key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { initialised, LEVELDS, mountSpec, opened, repoAt } from './repos.js'

const [A, B] = [tree('a'), tree('b')]
const CORRUPTION = { cause: { code: 'LEVEL_CORRUPTION' } }

const tablesIn = (folder) =>
  readdirSync(folder)
    .filter((name) => name.endsWith('.ldb'))
    .sort()
    .map((name) => join(folder, name))

function damage(table, at = 20) {
  const content = readFileSync(table)
  content[at] ^= 0xff
  writeFileSync(table, content)
}

/** Opening reads 32 MiB of tables, so it does not see damage in a larger one. */
async function damageUnseen(folder) {
  const store = new LevelDatastore(folder, { sync: false })
  await store.open()
  await store.put(key('/LARGE'), randomBytes(33 << 20))
  await store.close()
  damage(
    tablesIn(folder).find((table) => statSync(table).size > 32 << 20),
    16 << 20,
  )
}

describe.each([
  ['datastore', {}],
  ['blocks', { Datastore: { Spec: mountSpec({ ...LEVELDS, path: 'blocks' }) } }],
])('a LevelDB with the %s, damaged where opening does not look,', (part, config) => {
  it('is neither copied nor converted', async () => {
    const repo = await opened(config)
    await pinned(repo, A)
    await repo.close()
    await damageUnseen(join(repo.path, part))
    await repo.open()
    await repo.close()

    const [copy, target] = [repoAt(join(tempFolder(), 'copy')), new MemoryDatastore()]
    await expect(repo.copyTo(copy)).rejects.toMatchObject(CORRUPTION)
    await expect(repo.convert({ [part]: target })).rejects.toMatchObject(CORRUPTION)
    expect([existsSync(copy.path), await all(target.queryKeys({}))]).toEqual([false, []])
    expect(tablesIn(join(repo.path, part))).not.toEqual([])
  })
})

describe.each([
  ['as it is', (level) => level],
  ['by a function', (level) => () => level],
  ['in a cached namespace', (level) => new CachedDatastore(new NamespaceDatastore(level, key('/app')))],
  ['beneath a history', (level) => new HistoryDatastore(level)],
  ['as a tier', (level) => new TieredDatastore([level])],
  ['as a partition', (level) => new PartitionedDatastore({ level })],
])('a LevelDB outside the repo that is given %s', (_, wrap) => {
  async function withPins() {
    const folder = tempFolder()
    const repo = await initialised({}, { storageBackends: { datastore: wrap(new LevelDatastore(folder)) } })
    await repo.open()
    await pinned(repo, A)
    await repo.close()
    return { repo, folder }
  }

  it('stops GC and deletes when it is damaged after opening', async () => {
    const { repo, folder } = await withPins()
    await repo.open()
    await putAll(repo, B.blocks)
    damage(tablesIn(folder).at(-1))
    await expect(collected(repo)).rejects.toMatchObject(CORRUPTION)
    await expect(repo.blocks.delete(B.cid)).rejects.toMatchObject(CORRUPTION)
    expect(await stored(repo)).toHaveLength(A.blocks.length + B.blocks.length)
  })

  it.each([
    ['the repo', async ({ repo }) => (await repo.salvage()).backups],
    ['the store', async ({ folder }) => [(await LevelDatastore.salvage(folder)).backup]],
  ])('is in doubt after a salvage by %s, until the pins are confirmed', async (_, salvage) => {
    const { repo, folder } = await withPins()
    const table = tablesIn(folder).at(-1)
    await repo.open()
    await pinned(repo, B)
    await repo.close()
    damage(table)
    expect(await salvage({ repo, folder })).toEqual([join(folder, 'before-salvage-1')])
    await repo.open()
    await expect(collected(repo)).rejects.toMatchObject({ code: 'ERR_UNKNOWN_ROOTS', reason: 'salvaged' })
    await repo.pins.add(A.cid)
    await repo.pins.confirm()
    await repo.close()
    await repo.open()
    expect(await collected(repo)).toEqual([])
  })
})

it.each([
  ['an FsDatastore', (folder) => new FsDatastore(folder)],
  ['a flatfs', (folder) => new FlatfsDatastore(folder)],
  [
    'a flatfs beside a LevelDB',
    (folder) =>
      new MountDatastore([
        { prefix: key('/'), datastore: new LevelDatastore(tempFolder()) },
        { prefix: key('/pins'), datastore: new FlatfsDatastore(folder) },
      ]),
  ],
])('goes on collecting when %s that is given has stray files', async (_, make) => {
  const folder = tempFolder()
  const repo = await opened({}, { storageBackends: { datastore: make(folder) } })
  await pinned(repo, A)
  await putAll(repo, B.blocks)
  for (const entry of readdirSync(folder, { withFileTypes: true }))
    if (entry.isDirectory() && !entry.name.startsWith('.'))
      writeFileSync(join(folder, entry.name, 'stray'), '')
  expect(await collected(repo)).toEqual(hashesOf(B.blocks))
})
