import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { LevelDatastore } from '@stowage/datastore-level'
import { Key } from '@stowage/interface-datastore'
import { Level } from 'level'
import { onTestFinished } from 'vitest'
import { LevelDbReader } from '../src/index.js'

export async function opened(store) {
  await store.open()
  onTestFinished(() => store.close())
  return store
}

export const readerOf = (path, options) => opened(new LevelDbReader(path, options))

/** With the smallest write buffer that LevelDB allows, so that it flushes and compacts all the time. */
export async function writerOf(path, options = {}) {
  const db = new Level(path, { writeBufferSize: 65_536, ...options })
  const store = await opened(new LevelDatastore(db, { sync: false }))
  return Object.assign(store, {
    flush: () => db.compactRange('!', '!'),
    compact: () => db.compactRange('!', '~'),
  })
}

export const keyOf = (name) => new Key(Buffer.from(name, 'latin1'))
export const textOf = (bytes) => Buffer.from(bytes).toString('latin1')

/** Writes names and texts in one batch. `undefined` is a delete. */
export async function write(store, entries) {
  const batch = store.batch()
  for (const [name, text] of entries) {
    if (text === undefined) batch.delete(keyOf(name))
    else batch.put(keyOf(name), Buffer.from(text, 'latin1'))
  }
  await batch.commit()
}

export async function entriesOf(store, query) {
  const entries = []
  for await (const { key, value } of store.query(query)) entries.push([key.toString('latin1'), textOf(value)])
  return entries
}

export const numbered = (count, text = 'value', from = 0) =>
  Array.from({ length: count }, (_, at) => [`/${String(from + at).padStart(6, '0')}`, `${text} ${from + at}`])

export const filesLike = (folder, pattern) =>
  readdirSync(folder)
    .filter((name) => pattern.test(name))
    .sort()
    .map((name) => join(folder, name))
