import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { CachedDatastore, MemoryDatastore, NamespaceDatastore } from '@stowage/datastore-core'
import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
import { HistoryDatastore } from '@stowage/datastore-history'
import { LevelDatastore } from '@stowage/datastore-level'
import { CID, Key, NotFoundError, Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest'
import { optionsOf } from '../../scripts/api/options.js'
import { PUBLIC_PACKAGES } from '../../scripts/api/pages.js'
import { SCRIPT_TAG_FILE } from '../../scripts/browser-bundle.js'
import { failuresOf } from '../../testing/conformance.js'
import { all, bytes } from '../../testing/data.js'
import { PROJECT, tempFolder } from '../../testing/folders.js'
import { typeErrorsIn } from '../../testing/type-check.js'

const namesWithoutUndefined = (options) =>
  options.filter(({ takesUndefined }) => !takesUndefined).map(({ name }) => name)

/** What the compiler says about a program that has installed only these packages. */
function exactTypeErrorsIn(program, ...packages) {
  const folder = tempFolder()
  mkdirSync(join(folder, 'node_modules/@stowage'), { recursive: true })
  for (const name of packages)
    symlinkSync(join(PROJECT, 'packages', name), join(folder, 'node_modules/@stowage', name))
  writeFileSync(join(folder, 'program.mts'), program)
  return typeErrorsIn('program.mts', folder, '--exactOptionalPropertyTypes', '--skipLibCheck')
}

describe('an option that is undefined', () => {
  let options = []
  beforeAll(() => {
    const libraries = PUBLIC_PACKAGES.filter(({ manifest }) => manifest.exports)
    options = optionsOf(libraries.map(({ folder }) => join(folder, 'dist/index.d.ts')))
  }, 120_000)

  /** An object with each optional member that these interfaces declare, set to undefined. */
  function unset(...owners) {
    const names = owners.flatMap((owner) => {
      const members = options.filter(({ name }) => name.startsWith(`${owner}.`))
      expect(members, owner).not.toEqual([])
      return members.map(({ name }) => name.split('.')[1])
    })
    return Object.fromEntries(names.map((name) => [name, undefined]))
  }

  async function opened(closable) {
    onTestFinished(() => closable.close())
    await closable.open()
    return closable
  }

  it('is allowed by the built declarations of every call', () => {
    expect(options.length).toBeGreaterThan(200)
    expect(
      namesWithoutUndefined(options),
      "Add | undefined. Declare a callback as name?: { method(…): … }['method'] | undefined",
    ).toEqual([])
  })

  it('is missed in callbacks, nested objects, and the calls of a result', () => {
    const file = join(tempFolder(), 'index.d.mts')
    writeFileSync(
      file,
      `interface Options { sound?: 1 | undefined; onEnd?(): void; inner?: { deep?: 1 } | undefined }
      interface Result { result?: 1; next(options: Partial<Record<'later', 1>>): void }
      export class Thing { constructor(options?: Options); start(list: Array<{ listed?: 1 }>): Promise<Result> }`,
    )
    const members = namesWithoutUndefined(optionsOf([file])).map((name) => name.split('.')[1])
    expect(members.sort()).toEqual(['deep', 'later', 'listed', 'onEnd'])
  })

  it('compiles, as do callbacks with narrower parameters, while results stay exact', async () => {
    const program = `
      import { type Pin, Repo } from '@stowage/repo'
      const onError = (error: Error & { code: string }) => error.code
      const repo = new Repo('repo', { sync: undefined, autoGc: { onError }, storageBackends: { root: undefined } })
      repo.gc({ signal: undefined, onProgress: undefined })
      repo.gc({ onProgress(progress: { phase: 'mark'; marked: number; examined: number; removed: number }) {} })
      export const detailsOf = (pin: Pin): { name?: string; metadata?: object; expiresAt?: Date } => pin`
    expect(await exactTypeErrorsIn(program, 'repo')).toBe('')
  })

  it.each([
    ['flatfs', () => new FlatfsDatastore(tempFolder(), unset('FlatfsOptions', 'FileStoreOptions'))],
    ['files', () => new FsDatastore(tempFolder(), unset('FsDatastoreOptions', 'FileStoreOptions'))],
    ['LevelDB', () => new LevelDatastore(tempFolder(), unset('LevelOptions'))],
    ['a cache', () => new CachedDatastore(new MemoryDatastore(), unset('CacheOptions'))],
    [
      'a namespace',
      () => new NamespaceDatastore(new MemoryDatastore(), new Key('/n'), { readOnly: undefined }),
    ],
    ['history', () => new HistoryDatastore(new MemoryDatastore(), unset('HistoryDatastoreOptions'))],
  ])('is absent to a store: %s', async (_, create) => {
    const store = await opened(create())
    const pair = { key: new Key('/A'), value: bytes('a') }
    await store.put(pair.key, pair.value, unset('AbortOptions'))
    const query = unset('Query', 'QueryOf', 'KeySelector')
    for (const range of [undefined, unset('KeyRange')])
      expect(await all(store.query({ ...query, range }))).toEqual([pair])
  })

  it('is absent to a repo, and to UnixFS', async () => {
    const nested = { quota: unset('Quota'), storageBackends: { blocks: undefined, root: undefined } }
    const repo = new Repo(tempFolder(), { ...unset('RepoOptions'), ...nested })
    await repo.init()
    const fs = unixfs(await opened(repo))
    const adding = unset('AddOptions', 'FormatOptions', 'FileOptions', 'MetadataOptions', 'StoreOptions')
    const { cid } = await fs.add(bytes('hello world\n'), adding)
    expect(cid).toEqual(CID.parse('QmT78zSuBmuS4z925WZfrqQ1qHaJ56DQaTfyMUF7F8ff5o'))

    await repo.pins.add(cid, { name: 'kept' })
    await repo.pins.add(cid, unset('PinOptions', 'PinDetails'))
    expect(await all(repo.pins.ls(unset('PinQuery')))).toStrictEqual([
      { cid, type: 'recursive', name: 'kept' },
    ])
    expect(await all(repo.verify(unset('VerifyOptions')))).toEqual([])
    await repo.pins.rm(cid, unset('UnpinOptions'))
    expect(await all(repo.gc(unset('GcOptions')))).toHaveLength(1)
  })

  it('is absent to the conformance suite', async () => {
    const setup = () => new FlatfsDatastore(tempFolder())
    const { quickCount, ...named } = setup().abilities
    const suite = { ...unset('SuiteOptions'), setup, abilities: { ...unset('Abilities'), ...named } }
    expect(quickCount).toBe(true)
    expect(await failuresOf(suite, { only: /declares the expected|^an empty query/ })).toEqual([])
  })
})

describe('a program that has installed only @stowage/repo', () => {
  it('can name what the calls take and give', async () => {
    const program = `
      import type * as R from '@stowage/repo'
      import { Key } from '@stowage/repo'
      export async function use(repo: R.Repo, cid: R.CID, abort: R.AbortOptions, range: R.KeyRange) {
        const [store, formats]: [R.Datastore, R.BlockFormats] = [repo.datastore, repo.blocks.formats]
        const [batch, key]: [R.Batch, R.KeyLike] = [store.batch(), new Key('/a')]
        const pairs: R.Source<R.Pair> = store.query({ range } satisfies R.Query & R.KeyQuery, abort)
        await repo.pins.add(cid, abort)
      }
      export const options = (quota: R.Quota, autoGc: R.AutoGcOptions, store: R.Datastore): R.RepoOptions =>
        ({ quota, autoGc, storageBackends: { blocks: (path: string, settings: R.StoreSettings) => store } })
      export const convert = (repo: R.Repo, blocks: R.ConvertTarget, shard: R.Shard) => repo.convert({ blocks, shard })`
    expect(await exactTypeErrorsIn(program, 'repo')).toBe('')
  })

  it('can catch what they throw by its class', async () => {
    const repo = new Repo(tempFolder())
    onTestFinished(() => repo.close())
    await repo.init()
    await repo.open()
    await expect(repo.datastore.get(new Key('/absent'))).rejects.toBeInstanceOf(NotFoundError)
  })
})

// A name that two of the joined packages export with different meanings would vanish without a word.
it('the script-tag build has every name of @stowage/repo', async () => {
  const built = new Function(`${readFileSync(SCRIPT_TAG_FILE, 'utf8')}; return Stowage`)()
  expect(Object.keys(await import('@stowage/repo')).filter((name) => built[name] === undefined)).toEqual([])
})
