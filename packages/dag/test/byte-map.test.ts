import fc from 'fast-check'
import { expect, it } from 'vitest'
import { ByteMap } from '../src/byte-map.js'

it('answers as a Map of text would, and keeps the order of its keys', () => {
  const keys = fc.oneof(fc.uint8Array({ maxLength: 3, max: 2 }), fc.uint8Array({ maxLength: 200 }))
  const steps = fc.array(fc.tuple(keys, fc.double({ noNaN: true })), { maxLength: 400, size: 'max' })
  const property = fc.property(steps, (entries) => {
    const [map, model] = [new ByteMap(), new Map()]
    for (const [key, value] of entries) {
      expect([map.has(key), map.get(key)]).toEqual([model.has(String(key)), model.get(String(key))])
      map.set(key, value)
      model.set(String(key), value)
    }
    expect([...map.keys()].map((key, at) => [String(key), map.valueAt(at)])).toEqual([...model])
  })
  fc.assert(property, { seed: 1, numRuns: 50 })
})
