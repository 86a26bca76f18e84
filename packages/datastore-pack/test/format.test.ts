import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import { CarBlockIterator } from '@ipld/car'
import * as dagCbor from '@ipld/dag-cbor'
import { Key } from '@stowage/interface-datastore'
import { sha256, sha512 } from 'multiformats/hashes/sha2'
import { describe, expect, it } from 'vitest'
import { all, bytes, key } from '../../../testing/data.js'
import { upTo } from '../../../testing/sweeps.js'
import { hashOf } from '../src/format/records.js'
import { storedKeyOf } from '../src/format/section.js'
import { asMap, blocks, contentsOf, filesOf, opened, put, remove } from './stores.js'

const hex = (value) => Buffer.from(value).toString('hex')

async function carOf(store) {
  const [file, ...others] = filesOf(store, '.car')
  expect(others).toEqual([])
  const car = await CarBlockIterator.fromBytes(new Uint8Array(readFileSync(file)))
  return { roots: (await car.getRoots()).map(String), blocks: await all(car) }
}

describe('a segment', () => {
  it('is a CARv1 of raw blocks, with the root bafkqaaa', async () => {
    const store = await opened()
    const long = { key: Key.fromBinary((await sha512.digest(bytes('long'))).bytes), value: bytes('long') }
    const pairs = [...blocks(2), ...blocks(1, 20_000), long]
    await put(store, pairs)
    const car = await carOf(store)
    expect(car.roots).toEqual(['bafkqaaa'])
    expect(
      car.blocks.map(({ cid, bytes }) => ({
        code: cid.code,
        key: Key.fromBinary(cid.multihash.bytes),
        value: bytes,
      })),
    ).toEqual(pairs.map((pair) => ({ ...pair, code: 0x55 })))
  })

  it('holds any other key with its value in a DAG-CBOR block that has its true hash', async () => {
    const store = await opened()
    const keys = ['/', '/a/b', '/AAAWC', '/CIQAA', `/${'k'.repeat(254)}`].map(key)
    const pairs = [0, 23, 24, 255, 256, 65_535, 65_536].flatMap((size) =>
      keys.map((key) => ({ key, value: new Uint8Array(size).fill(7) })),
    )
    for (const { key, value } of pairs) {
      await store.put(key, value)
      expect(hex(await store.get(key))).toBe(hex(value))
    }
    const car = await carOf(store)
    expect(car.blocks.map(({ bytes }) => hex(bytes))).toEqual(
      pairs.map(({ key, value }) => hex(dagCbor.encode([key.uint8Array(), value]))),
    )
    for (const { cid, bytes } of car.blocks)
      expect([cid.code, cid.multihash.bytes]).toEqual([0x71, (await sha256.digest(bytes)).bytes])
  })
})

it('refuses a later version of the format by its number', async () => {
  const store = await opened()
  await store.close()
  const file = join(store.path, 'journal')
  const journal = readFileSync(file)
  journal.write('stowage pack 2')
  journal.writeUInt32LE(crc32(journal.subarray(36), crc32(journal.subarray(0, 24))), 32)
  writeFileSync(file, journal)
  await expect(store.open()).rejects.toThrow(/version 2 of the format, and this release reads version 1/)
})

it('keeps apart two keys that have the same hash', async () => {
  const store = await opened()
  const { seed } = JSON.parse(readFileSync(join(store.path, 'journal')).subarray(36))
  const seen = new Map()
  let twins = []
  for (let n = 0; twins.length === 0; n++) {
    const one = key(`/twin/${n.toString(36)}/${n * 7919}`)
    const hash = hashOf(storedKeyOf(one), seed)
    if (seen.has(hash)) twins = [seen.get(hash), one].map((key) => ({ key, value: key.uint8Array() }))
    seen.set(hash, one)
  }
  await put(store, twins.slice(0, 1))
  expect(await store.has(twins[1].key)).toBe(false)
  await remove(store, twins.slice(1))
  await put(store, twins.slice(1))
  expect(await contentsOf(store)).toEqual(asMap(twins))
  await remove(store, twins.slice(0, 1))
  expect(await contentsOf(store)).toEqual(asMap(twins.slice(1)))
})

it('finds every key while its table grows, and seals a segment at 65,536 records', async () => {
  const store = await opened()
  const pairs = blocks(70_000, 8)
  await put(store, pairs)
  await remove(
    store,
    upTo(7000).map((n) => pairs[10 * n]),
  )
  expect(filesOf(store, '.car')).toHaveLength(2)
  const kept = pairs.filter((_, at) => at % 10 > 0)
  for (const _ of ['written', 'opened again']) {
    expect(
      (await all(store.getMany(kept.map(({ key }) => key)))).every(
        ({ value }, at) => Buffer.compare(value, kept[at].value) === 0,
      ),
    ).toBe(true)
    expect(await store.has(pairs[69_990].key)).toBe(false)
    await store.close().then(() => store.open())
  }
})
