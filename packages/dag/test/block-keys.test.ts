import { Key } from '@stowage/interface-datastore'
import fc from 'fast-check'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { expect, it } from 'vitest'
import { cidOf, keyOf } from '../src/block-keys.js'

it('makes the CID that multiformats would, for any hash, and never changes an earlier one', () => {
  const hashes = fc.tuple(
    fc.constantFrom(0, 0x12, 0x7f, 0x80, 0xb220),
    fc.uint8Array({ maxLength: 200, size: 'max' }),
  )
  const expected = [...fc.sample(hashes, { seed: 1, numRuns: 300 }), [0, new Uint8Array(5000)]].map(
    ([code, digest]) => CID.createV1(0x55, create(code, digest)),
  )
  expect(expected.map((cid) => cidOf(keyOf(cid)))).toEqual(expected)
})

it.each([[[]], [[0x12]], [[0x12, 2, 1]], [[0x12, 1, 1, 1]]])('makes none for the bytes %j', (bytes) => {
  expect(cidOf(Key.fromBinary(Uint8Array.from(bytes)))).toBeUndefined()
})
