import { Key } from '@stowage/interface-datastore'
import fc from 'fast-check'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { expect, it } from 'vitest'
import { cidOf, decodeCid, keyOf } from '../src/block-keys.js'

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

it('decodes the CIDs that multiformats does, and refuses the others', () => {
  const outcome = (decode, bytes) => {
    try {
      const cid = decode(bytes)
      return [cid, String(cid)]
    } catch (error) {
      return error.message
    }
  }
  const starts = [
    [0x12, 32],
    [0x12, 31],
    [1, 0x55, 0x12, 32],
    [1, 0x70, 0x13, 32],
    [1, 0x80, 0x12, 32],
    [1, 0xa9, 2, 0x12, 32],
    [2, 0x55, 0x12, 32],
  ]
  for (const start of starts) {
    for (const length of [31, 32, 33]) {
      const bytes = Uint8Array.from([...start, ...Array(length).keys()])
      expect(outcome(decodeCid, bytes)).toEqual(outcome(CID.decode, bytes))
    }
  }
})
