import { createHash } from 'node:crypto'
import { seededRandom } from '../testing/seeded-random.js'
import { upTo } from '../testing/sweeps.js'

// Some keys are prefixes of others, some share long prefixes, and some sort differently in UTF-8 and UTF-16.
const PREFIXES = ['/blocks/CIQ', '/pins/index/cidRindex/uAXASI', '/a', '/a/', '/\u{ff5e}', '/\u{1f4e6}']

/** Seeded random writes to an `Engine`, and a plain map of what its store should then have. */
export class Workload {
  model = new Map()
  /** Each key that has been written, in order, with its value. A delete has none. */
  changes = []
  #random

  constructor(seed, { keys = 600 } = {}) {
    this.#random = seededRandom(seed)
    /** All keys that may be written. At any time, some are deleted and some have never been put. */
    this.keys = upTo(keys).map((n) => `${PREFIXES[n % PREFIXES.length]}${n}`)
  }

  below = (limit) => Math.floor(this.#random() * limit)
  #key = () => this.keys[this.below(this.keys.length)]

  #value() {
    const kind = this.below(400)
    // The largest values span several blocks of a log, and are past badger's usual limit for a value in a table.
    const size = kind === 0 ? 66_000 + this.below(9000) : kind < 20 ? 0 : this.below(kind < 280 ? 150 : 600)
    // A short pattern gives Snappy something to compress.
    const outputLength = this.below(2) === 0 ? 1 + this.below(20) : size + 1
    const pattern = createHash('shake128', { outputLength }).update(`${this.#random()}`).digest()
    return new Uint8Array(Buffer.alloc(size, pattern))
  }

  #change() {
    const [key, value] = [this.#key(), this.below(4) === 0 ? undefined : this.#value()]
    if (value === undefined) this.model.delete(key)
    else this.model.set(key, value)
    this.changes.push([key, value])
    return [key, value]
  }

  /** One put, delete or batch. */
  write(engine) {
    if (this.below(2) === 0) return engine.batch(upTo(1 + this.below(40)).map(() => this.#change()))
    const [key, value] = this.#change()
    return value === undefined ? engine.delete(key) : engine.put(key, value)
  }

  /** Mostly a write. Otherwise a flush, a compaction, a GC or a restart. */
  step(engine) {
    const kind = this.below(200)
    if (kind < 4) return engine.flush()
    if (kind < 7)
      return engine.compact(
        ...[0, 1]
          .map(() => Buffer.from(this.#key()))
          .sort(Buffer.compare)
          .map(String),
      )
    if (kind < 8) return engine.compact()
    if (kind < 12) return engine.gc()
    if (kind < 13) return engine.reopen()
    return this.write(engine)
  }

  /**
   * Goes on until the tables lie at three levels, and badger has moved values. The engines choose what to compact
   * and collect, so no seed can promise that. It rejects if they never get there.
   */
  async deepen(engine) {
    for (let round = 0; round < 200; round++) {
      const { levels, moved } = await engine.stats()
      if (levels.filter((tables) => tables > 0).length >= 3 && (engine.name !== 'badger' || moved > 0)) return
      for (let write = 0; write < 5; write++) await this.write(engine)
      await engine.flush()
      await engine.gc()
      if (round % 10 === 9) await engine.compact()
      else if (round % 3 === 1) await engine.compact('/a1', '/a2')
    }
    throw new Error(`The store has stayed shallow: ${JSON.stringify(await engine.stats())}`)
  }

  async run(engine, steps) {
    for (let step = 0; step < steps; step++) await this.step(engine)
  }
}
