import { isDeepStrictEqual } from 'node:util'
import { snapshotsOf } from '@stowage/datastore-readers/internal'
import { expect, it } from 'vitest'
import { all } from '../testing/data.js'
import { tempFolder } from '../testing/folders.js'
import { thinned, upTo } from '../testing/sweeps.js'
import { Workload } from './engine-workload.js'
import { describeWithEngines, Engine } from './engines.js'
import { openReader } from './readers.js'

const CASES = ['leveldb', 'pebble', 'badger'].flatMap((name) =>
  thinned(upTo(5), 5).map((seed) => [name, seed]),
)

describeWithEngines('a snapshot', () => {
  it.each(CASES)(
    'of %s is its state after one write, beside a writer that compacts (seed %i)',
    async (name, seed) => {
      const [engine, workload] = [await Engine.open(name), new Workload(seed)]
      await workload.deepen(engine)
      // A snapshot does not outlast the GC of badger's value log. The backup then takes another.
      engine.gc = engine.flush
      const states = [new Map(workload.model)]
      let [isDone, flushed] = [false, 0]
      await engine.sync()
      const step = async () => {
        await workload.step(engine)
        states.push(new Map(workload.model))
        await engine.sync()
        flushed = states.length - 1
      }
      const reader = await openReader(name, engine.path, { maxOpenFiles: 2 })
      const take = snapshotsOf(reader, { scratch: tempFolder(), ranges: [{ start: '/', end: '0' }] })
      for (const _ of upTo(5)) {
        const earliest = flushed
        isDone = false
        const writing = (async () => {
          while (!isDone) await step()
        })()
        await take().finally(() => {
          isDone = true
        })
        await writing
        const candidates = states.slice(earliest)
        for (const _ of upTo(10)) await step()
        await engine.flush()
        await engine.compact()
        const found = new Map((await all(reader.query({}))).map(({ key, value }) => [String(key), value]))
        expect(candidates.some((state) => isDeepStrictEqual(state, found))).toBe(true)
      }
    },
  )
})
