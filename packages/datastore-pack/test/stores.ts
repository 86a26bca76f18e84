import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Key } from '@stowage/interface-datastore'
import { onTestFinished } from 'vitest'
import { all, block, key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { PackDatastore } from '../src/index.js'

/** An open store that is closed when the test ends. */
export async function opened(options = {}, path = tempFolder()) {
  const store = new PackDatastore(path, options)
  onTestFinished(() => store.close().catch(() => {}))
  await store.open()
  return store
}

/** Blocks as pairs. Each value begins with `<n>`, by which it can be found in a file. */
export function blocks(count, size = 100, from = 0) {
  return Array.from({ length: count }, (_, n) => {
    const { cid, bytes } = block(`<${from + n}>`.padEnd(size, '.'))
    return { key: Key.fromBinary(cid.multihash.bytes), value: bytes }
  })
}

export const keysIn = (pairs) => pairs.map(({ key }) => key)
export const put = (store, pairs) => all(store.putMany(pairs))
export const remove = (store, pairs) => all(store.deleteMany(keysIn(pairs)))
export const asMap = (pairs) =>
  new Map(pairs.map(({ key, value }) => [String(key), Buffer.from(value).toString()]))
export const contentsOf = async (store) => asMap(await all(store.query({})))

/** Collecting garbage seals an open segment that has some. */
export async function seal(store) {
  await store.put(key('/garbage'), new Uint8Array(1))
  await store.delete(key('/garbage'))
  await store.collectGarbage()
}

export const filesOf = ({ path }, extension) =>
  readdirSync(path)
    .filter((name) => name.endsWith(extension))
    .sort()
    .map((name) => join(path, name))

export const sizeOf = (files) => files.reduce((sum, file) => sum + statSync(file).size, 0)

/** The segments' bytes without their CAR headers. */
export const recordBytesOf = (store) => sizeOf(filesOf(store, '.car')) - 26 * filesOf(store, '.car').length

export function editFile(file, edit) {
  const bytes = readFileSync(file)
  edit(bytes)
  writeFileSync(file, bytes)
}

/** The file and offset of a value. */
export function placeOf(store, { value }) {
  for (const file of filesOf(store, '.car')) {
    const offset = readFileSync(file).indexOf(value)
    if (offset >= 0) return { file, offset }
  }
  throw new Error('No segment has the value')
}

/** Flips a bit of a record, `shift` bytes from the start of its value. */
export function damage(store, pair, shift = 0) {
  const { file, offset } = placeOf(store, pair)
  editFile(file, (bytes) => {
    bytes[offset + shift] ^= 1
  })
}
