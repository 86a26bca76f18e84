import { blake3 } from '@noble/hashes/blake3.js'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { expect, it } from 'vitest'
import { BlockFormats } from '../src/block-formats.js'
import * as inBrowsers from '../src/hashes/hash-functions.browser.js'
import * as inNode from '../src/hashes/hash-functions.js'
import { BUILT_IN_HASHERS } from '../src/hashes/hashers.js'
import { hollowTest } from '../src/hashes/hollow.js'
import { multihashOf } from '../src/hashes/named-hashes.js'

const bytes = Uint8Array.from({ length: 20_000 }, (_, n) => n % 251).subarray(7)

it.each([
  ['sha3', [28, 32, 48, 64]],
  ['keccak', [28, 32, 48, 64]],
  ['blake2b', [20, 33, 64]],
  ['blake2s', [20, 31, 32]],
  ['blake3', [128]],
  ['shake256', [128]],
  ['doubleSha256', [32]],
])("the browsers' %s agrees with Node's, also with several calls at once", async (algorithm, sizes) => {
  const inputs = [bytes, bytes.subarray(0, 0), bytes.subarray(0, 137)]
  for (const size of sizes) {
    const expected = inputs.map(inBrowsers.hashFunction(algorithm, size))
    expect(await Promise.all(inputs.map(inNode.hashFunction(algorithm, size)))).toEqual(expected)
    expect(expected[0]).toHaveLength(size)
  }
})

it('takes an empty block for hollow under every hash function, unless its CID is that of no bytes', async () => {
  const isHollow = await hollowTest([])
  for (const hasher of BUILT_IN_HASHERS) {
    const [ofNothing, ofOne] = [
      await multihashOf(hasher, new Uint8Array()),
      await multihashOf(hasher, Uint8Array.of(1)),
    ]
    expect([isHollow(ofNothing, 0), isHollow(ofOne, 0), isHollow(ofOne, 1)], hasher.name).toEqual([
      false,
      true,
      false,
    ])
  }
  for (const unknown of [0x18, 0xb213, 0xb241, 0xb261])
    expect(isHollow(create(unknown, bytes), 0)).toBe(false)
})

it('checks every byte of a long BLAKE3 hash, and does not call one damaged that is longer than Kubo allows', async () => {
  const matches = (digest) => new BlockFormats().matches(CID.createV1(0x55, create(0x1e, digest)), bytes)
  const long = blake3(bytes, { dkLen: 100 })
  expect(await matches(long)).toBe(true)
  expect(await matches(long.with(99, long[99] ^ 1))).toBe(false)
  expect(await matches(blake3(bytes, { dkLen: 129 }))).toBeUndefined()
})
