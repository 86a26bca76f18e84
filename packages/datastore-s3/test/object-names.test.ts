import { Key } from '@stowage/interface-datastore'
import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { ObjectNames } from '../src/object-names.js'

const keyOf = (bytes) => new Key(Buffer.from(bytes, 'latin1'))
const PARTS = [...'/.%2Eab~\n', 'ÿ', '~value', 'a'.repeat(79)]
const anyKey = fc.array(fc.constantFrom(...PARTS), { maxLength: 5 }).map((parts) => keyOf(parts.join('')))
const holds = (...args) => fc.assert(fc.property(...args), { seed: 1, numRuns: 5000 })

describe.each([false, true])('with folderSafeNames %s', (isFolderSafe) => {
  const names = new ObjectNames('r', isFolderSafe)

  it('gives every key a name of its own, which the listing prefix of any bounds around it covers', () => {
    holds(anyKey, anyKey, anyKey, anyKey, (common, ...keys) => {
      const [start, middle, end] = keys
        .map((key) => common.toString('latin1') + key.toString('latin1').slice(1))
        .sort()
      const name = names.nameOf(keyOf(middle))
      expect(names.keyOf(name)).toEqual(keyOf(middle))
      if (middle < end && name.length <= 1024)
        expect(name.startsWith(names.prefixOf({ start, end }))).toBe(true)
    })
  })

  it('knows every name of the other setting', () => {
    const other = new ObjectNames('r', !isFolderSafe)
    holds(anyKey, (key) => void expect(() => names.keyOf(other.nameOf(key))).toThrow(/folderSafeNames/))
  })

  it('takes the longest declared key under a prefix of any length', () => {
    for (let length = 0; length < 512; length++) {
      const under = new ObjectNames('r'.repeat(length), isFolderSafe)
      expect(under.nameOf(keyOf('/'.padEnd(under.shape.maxBytes, 'ÿ'))).length).toBeLessThanOrEqual(1024)
    }
  })
})
