import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { supports } from '@stowage/interface-datastore'
import { expect, it, onTestFinished } from 'vitest'
import { bytes, key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import {
  CachedDatastore,
  KeyTransformDatastore,
  MemoryDatastore,
  MountDatastore,
  NamespaceDatastore,
  PartitionedDatastore,
  TieredDatastore,
} from '../src/index.js'
import { MapStore } from './map-store.js'

const ALL = ['quickCount', 'statEntry', 'writeProfile', 'storageFolders']
const abilitiesOf = (store) => ALL.filter((ability) => supports(store, ability))
const flatfs = () => new FlatfsDatastore(tempFolder())
const mounted = (a, b) =>
  new MountDatastore([
    { prefix: key('/a'), datastore: a },
    { prefix: key('/b'), datastore: b },
  ])
const same = { convert: (key) => key, invert: (key) => key }

it.each([
  ['a cache', (store) => new CachedDatastore(store), ALL],
  ['a namespace at the root', (store) => new NamespaceDatastore(store, key('/')), ALL],
  ['a namespace', (store) => new NamespaceDatastore(store, key('/app')), ALL.slice(1)],
  ['a transform', (store) => new KeyTransformDatastore(store, same), ALL.slice(1)],
  ['a mount beside its like', (store) => mounted(store, flatfs()), ['statEntry', 'storageFolders']],
  ['a mount beside memory', (store) => mounted(store, new MemoryDatastore()), ['storageFolders']],
  ['a tier', (store) => new TieredDatastore([store]), ['storageFolders']],
  ['a partition', (store) => new PartitionedDatastore({ store }), ['storageFolders']],
])('%s passes on only what stays true of flatfs', (_, wrap, expected) => {
  expect(abilitiesOf(wrap(flatfs()))).toEqual(expected)
})

it('a namespace gives the time of its own key', async () => {
  const store = new NamespaceDatastore(flatfs(), key('/app'))
  onTestFinished(() => store.close())
  await store.open()
  await store.put(key('/a'), bytes('abc'))
  expect(await store.statEntry(key('/a'))).toEqual({ size: 3, modified: expect.any(Date) })
  await expect(store.statEntry(key('/app/a'))).rejects.toMatchObject({ code: 'ERR_NOT_FOUND' })
})

it('a mount lists the folder of each store once', () => {
  const [files, folder] = [flatfs(), tempFolder()]
  const level = new LevelDatastore(folder)
  expect(mounted(files, mounted(level, new NamespaceDatastore(level, key('/x')))).storageFolders()).toEqual([
    { path: files.path, format: 'flatfs' },
    { path: folder, format: 'levelds' },
  ])
})

it('a store that only copies the abilities of flatfs does not get those that it cannot serve', () => {
  const { abilities } = flatfs()
  expect([abilitiesOf(new MapStore({ abilities })), abilitiesOf({ abilities })]).toEqual([[], []])
})

it('a wrapper that handles values itself is given no shared memory', () => {
  class Encrypting extends NamespaceDatastore {
    _put(key, value, options) {
      return super._put(key, value.toReversed(), options)
    }
  }
  const takesShared = (Wrapper) => new Wrapper(flatfs(), key('/')).writeProfile().sharedMemory
  expect([NamespaceDatastore, Encrypting].map(takesShared)).toEqual([true, false])
})
