import { setTimeout } from 'node:timers/promises'
import { byKeyDescending, Key } from '@stowage/interface-datastore'
import { describe, expect, it } from 'vitest'
import { all, errorOf } from '../testing/data.js'
import { snapshot } from '../testing/folders.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { Workload } from './engine-workload.js'
import { describeWithEngines, Engine } from './engines.js'
import { openReader } from './readers.js'

const formats = (first, last) => upTo(last - first + 1).map((n) => first + n)
/** Kubo 0.31 to 0.33 left a store at 1, and 0.34 raised it to 16. It is at those between only during that upgrade. */
const PEBBLE_1_FORMATS = [1, 16]

const pebbleAt = (format, name = 'pebble') => ({ name, format, seed: `${name} ${format}` })
const OTHERS = thinned(upTo(2), 2).flatMap((n) =>
  ['leveldb', 'badger'].map((name) => ({ name, seed: `${name} ${n}` })),
)
const AT_REST = [
  ...OTHERS,
  ...thinned(PEBBLE_1_FORMATS, 2).map((format) => pebbleAt(format, 'pebble1')),
  ...thinned(formats(13, 24), 11).map((format) => pebbleAt(format)),
]
const BESIDE_A_WRITER = [...OTHERS, pebbleAt(1, 'pebble1'), pebbleAt(13), pebbleAt(24)]

const byBytes = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b))
/** Vitest compares strings far faster than bytes. */
const show = (key, value) => `${key} ${value && Buffer.from(value).toString('base64')}`
const shown = (pairs) => pairs.map(({ key, value }) => show(key, value))

/** Asks in every way. `keys` are those that may ever have been written, so many of them are absent. */
async function expectContents(reader, contents, keys) {
  const present = [...contents.keys()].sort(byBytes)
  const pairsOf = (keys) => keys.map((key) => show(key, contents.get(key)))
  expect(shown(await all(reader.query()))).toEqual(pairsOf(present))
  expect(shown(await all(reader.query({ prefix: '/a', orders: [byKeyDescending] })))).toEqual(
    pairsOf(present.filter((key) => key.startsWith('/a')).reverse()),
  )
  const [gt, lte] = [keys[7], keys[500]].sort(byBytes)
  expect(
    (await all(reader.queryKeys({ range: { gt: new Key(gt), lte: new Key(lte) } }))).map(String),
  ).toEqual(present.filter((key) => byBytes(key, gt) > 0 && byBytes(key, lte) <= 0))

  const unsorted = keys.filter((key) => contents.has(key))
  expect(shown(await all(reader.getMany(unsorted.map((key) => new Key(key)))))).toEqual(pairsOf(unsorted))
  const had = await Promise.all(keys.map((key) => reader.has(new Key(key))))
  expect(keys.filter((_, at) => had[at])).toEqual(unsorted)
  const sizes = await Promise.all(unsorted.map((key) => reader.getSize(new Key(key))))
  expect(sizes).toEqual(unsorted.map((key) => contents.get(key).length))
  const got = await Promise.all(keys.map(async (key) => show(key, await getIfAny(reader, key))))
  expect(got).toEqual(pairsOf(keys))
}

function getIfAny(reader, key) {
  return reader
    .get(new Key(key))
    .catch((error) => (error.name === 'NotFoundError' ? undefined : Promise.reject(error)))
}

/** Also expects each key once, and in order. */
async function scanSlowly(reader) {
  const pairs = []
  for await (const { key, value } of reader.query())
    if (pairs.push([`${key}`, value]) % 100 === 0) await setTimeout(1)
  const keys = pairs.map(([key]) => key)
  expect(keys).toEqual([...new Set(keys)].sort(byBytes))
  return new Map(pairs)
}

async function getInTurns(reader, keys) {
  const found = new Map()
  for (let from = 0; from < keys.length; from += 50)
    await Promise.all(
      keys.slice(from, from + 50).map(async (key) => found.set(key, await getIfAny(reader, key))),
    )
  return found
}

describeWithEngines('the readers, against the real engines', () => {
  describe.each(AT_REST)('$seed', ({ name, format, seed }) => {
    it('has every key and value after each close, and changes no file', async () => {
      const workload = new Workload(`close ${seed}`)
      let engine = await Engine.open(name, { format })
      const { path } = engine
      for (let round = 0; round < 2; round++) {
        await workload.run(engine, 100)
        await workload.deepen(engine)
        await engine.close()

        const before = snapshot(path)
        const reader = await openReader(name, path, { maxOpenFiles: round === 0 ? 64 : 2 })
        await expectContents(reader, workload.model, workload.keys)
        await reader.check()
        expect(snapshot(path)).toEqual(before)
        engine = await Engine.open(name, { path, format })
      }
    })

    it('has what the engine recovers after each kill, even if it was open before', async () => {
      const workload = new Workload(`kill ${seed}`)
      let engine = await Engine.open(name, { format })
      const { path } = engine
      const follower = await openReader(name, path)
      for (let round = 0; round < 2; round++) {
        await workload.run(engine, 40)
        await engine.sync()
        const ended = errorOf(workload.run(engine, Infinity))
        await setTimeout(workload.below(40))
        await engine.kill()
        expect((await ended).message).toMatch(/ended without the expected output/)

        const recovered = await Engine.dumpOfCopy(name, path, { format })
        expect(recovered.size).toBeGreaterThan(50)
        await expectContents(round === 0 ? await openReader(name, path) : follower, recovered, workload.keys)
        await follower.check()
        engine = await Engine.open(name, { path, format })
      }
    })
  })

  describe.each(BESIDE_A_WRITER)('$seed', ({ name, format, seed }) => {
    it('sees each write at once, through flushes, compactions and restarts', async () => {
      const workload = new Workload(`follow ${seed}`)
      const engine = await Engine.open(name, { format })
      const reader = await openReader(name, engine.path)
      for (let step = 0; step < 150; step++) {
        const written = workload.changes.length
        await workload.step(engine)
        await engine.sync()
        const keys = [...workload.changes.slice(written).map(([key]) => key), workload.keys[step]]
        const values = await Promise.all(keys.map((key) => getIfAny(reader, key)))
        expect(keys.map((key, at) => show(key, values[at]))).toEqual(
          keys.map((key) => show(key, workload.model.get(key))),
        )
      }
      await expectContents(reader, workload.model, workload.keys)
    })

    it('gives each key a value that it has had lately, while the engine writes', async () => {
      const workload = new Workload(`race ${seed}`)
      const engine = await Engine.open(name, { format })
      await workload.run(engine, 100)
      await engine.sync()
      const reader = await openReader(name, engine.path)
      for (let round = 0; round < 8; round++) {
        const [before, written] = [new Map(workload.model), workload.changes.length]
        // The engine gets all of its commands at once, so that it never waits for the readers.
        let isWriting = true
        const writing = Promise.all([...upTo(40).map(() => workload.step(engine)), engine.sync()]).finally(
          () => {
            isWriting = false
          },
        )
        const possible = new Set(
          [...workload.keys.map((key) => [key, before.get(key)]), ...workload.changes.slice(written)].map(
            (pair) => show(...pair),
          ),
        )
        const keepReading = async (read) => {
          do {
            const found = await read(reader, workload.keys)
            expect(workload.keys.filter((key) => !possible.has(show(key, found.get(key))))).toEqual([])
          } while (isWriting)
        }
        await Promise.all([writing, keepReading(scanSlowly), keepReading(getInTurns)])
      }
      await expectContents(reader, workload.model, workload.keys)
    })
  })

  it.each(['leveldb', 'pebble', 'pebble1', 'badger'])(
    'reads %s with the sizes that Kubo gives it',
    async (name) => {
      const workload = new Workload('kubo')
      const engine = await Engine.open(name, { tiny: false })
      await workload.run(engine, 300)
      await engine.sync()
      await engine.kill()
      await expectContents(await openReader(name, engine.path), workload.model, workload.keys)
    },
  )

  it.each([
    ['through every format', thinned(formats(1, 16), 5), thinned(formats(16, 24), 8)],
    ['as Kubo does it', PEBBLE_1_FORMATS, [24]],
  ])('follows pebble as it is upgraded %s', async (_, early, late) => {
    const workload = new Workload('upgrade')
    const made = await Engine.open('pebble1')
    await workload.run(made, 100)
    await made.close()
    const { path } = made
    const reader = await openReader('pebble', path)
    for (const { name, format } of [
      ...early.map((format) => pebbleAt(format, 'pebble1')),
      ...late.map((format) => pebbleAt(format)),
    ]) {
      const [engine] = await Promise.all([
        Engine.open(name, { path, format }),
        expectContents(reader, workload.model, workload.keys),
      ])
      await workload.run(engine, 15)
      await engine.sync()
      await engine.kill()
    }
    await expectContents(reader, workload.model, workload.keys)
    await reader.check()
  })
})
