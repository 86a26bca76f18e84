import { createHash } from 'node:crypto'
import { Key } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'

export const key = (path) => new Key(path)
export const bytes = (text) => new TextEncoder().encode(text)
export const text = (value) => new TextDecoder().decode(value)

export async function all(items) {
  const list = []
  for await (const item of items) list.push(item)
  return list
}

/** A store's keys as sorted text. */
export async function keysOf(store, query = {}) {
  return (await all(store.queryKeys(query))).map(String).sort()
}

/** Stores each path with itself as its value. */
export async function fill(store, ...paths) {
  await all(store.putMany(paths.map((path) => ({ key: key(path), value: bytes(path) }))))
  return store
}

/** A raw block. */
export function block(content) {
  const data = typeof content === 'string' ? bytes(content) : content
  const hash = new Uint8Array(createHash('sha256').update(data).digest())
  return { cid: CID.createV1(0x55, create(0x12, hash)), bytes: data }
}

/** The error that a promise rejects with. */
export function errorOf(promise) {
  return promise.then(
    () => Promise.reject(new Error('Expected a rejection')),
    (error) => error,
  )
}

export function systemError(code) {
  return Object.assign(new Error(`${code}: injected`), { code })
}

/** A promise that the test resolves. */
export function gate() {
  const made = {}
  made.opened = new Promise((open) => Object.assign(made, { open }))
  return made
}
