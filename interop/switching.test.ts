import { FsDatastore } from '@stowage/datastore-flatfs'
import { LevelDatastore } from '@stowage/datastore-level'
import { FsDatastore as TheirFs } from 'datastore-fs'
import { LevelDatastore as TheirLevel } from 'datastore-level'
import { Key as TheirKey } from 'interface-datastore'
import { expect, it } from 'vitest'
import { bytes, key, keysOf } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'

const PATHS = ['/.hidden', '/100%', '/A', '/a', '/a/b c', '/a/é:日本']

it.each([
  ['datastore-fs', TheirFs, FsDatastore],
  ['datastore-level', TheirLevel, LevelDatastore],
])('a folder of %s opens as it is', async (_, Theirs, Ours) => {
  const folder = tempFolder()
  const theirs = new Theirs(folder)
  await theirs.open()
  for (const path of PATHS) await theirs.put(new TheirKey(path), bytes(path))
  await theirs.close()

  await using store = new Ours(folder)
  await store.open()
  expect(await keysOf(store)).toEqual(PATHS)
  for (const path of PATHS) expect(await store.get(key(path))).toEqual(bytes(path))
})
