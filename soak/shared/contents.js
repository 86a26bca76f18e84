// What the workers store. Every value follows from its name, so a check needs no copy of it.
import assert from 'node:assert/strict'
import { buffer } from 'node:stream/consumers'
import { Key } from '@stowage/interface-datastore'
import { mfs, unixfs } from '@stowage/unixfs'
import { seededRandom } from '../../testing/seeded-random.js'

const CHUNK_BYTES = 1024
/** Files draw on so few chunks that an add often needs a block which a GC is about to remove. */
const COMMON_CHUNKS = 1000

export const FORMAT = { chunker: `size-${CHUNK_BYTES}`, cidVersion: 1 }
export const TAGS = ['tag/0', 'tag/1', 'tag/2']
export const COUNTERS = ['/counter/0', '/counter/1'].map((name) => new Key(name))
export const treesOf = (repo) => ({ tagged: mfs(repo, { tag: 'tree' }), mfs: mfs(repo) })

export function contentOf(name) {
  const random = seededRandom(name)
  const common = Array.from({ length: 1 + random() * 6 }, () => Math.floor(random() * COMMON_CHUNKS))
  return Buffer.concat([name, ...common].map((text) => Buffer.alloc(CHUNK_BYTES, `${text} `)))
}

/** Gives the file's name, and throws unless the file is whole. */
export async function readWhole(repo, cid) {
  const bytes = await buffer(unixfs(repo).cat(cid))
  const [name] = bytes.toString().split(' ', 1)
  assert.ok(bytes.equals(contentOf(name)), `file ${name} is torn`)
  return name
}

/** A file in a tree grows by a piece at each odd step, and gets a new name at each even one. */
export const pathAt = (file, step) => `/${file}-${Math.floor(step / 2)}`
export const pieceOf = (file, step) => Buffer.alloc(100, `${file} ${step} `)
export const bytesAt = (file, step) =>
  Buffer.concat(Array.from({ length: Math.ceil(step / 2) }, (_, n) => pieceOf(file, 2 * n + 1)))

/** A counter is its count and the name of the call that wrote it. The empty text stands for no value. */
export const countOf = (value) => Number(value.split(' ')[0])
export const orAbsent = (error) => (error.code === 'ERR_NOT_FOUND' ? '' : Promise.reject(error))
export const textOf = (bytes) => Buffer.from(bytes).toString()
export const readCounter = (repo, key) => repo.datastore.get(key).then(textOf, orAbsent)
export const readTag = (repo, name) => repo.tags.get(name).then(({ cid }) => String(cid), orAbsent)
