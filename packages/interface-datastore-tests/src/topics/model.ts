import { byKey, byKeyDescending, Key, type Pair, type Query } from '@stowage/interface-datastore'
import { failure, print, same } from '../assert.js'
import { all, bytes, type Subject, sameSet, type Topic } from '../subject.js'

const STEPS = 200
const SEGMENTS = ['a', 'A', 'ab', 'a-', 'b', 'foo', 'é']

/** Drives a store and a plain map with the same seeded operations. */
class Run {
  readonly #t: Subject
  // Keyed by hex, which sorts and matches as the bytes do, so the model shares no logic with any store.
  readonly #model = new Map<string, Pair>()
  readonly #pool: Key[]
  #state: number

  constructor(t: Subject, seed: number) {
    this.#t = t
    this.#state = seed
    this.#pool = Array.from({ length: 30 }, () => t.key(this.#path()))
  }

  async step(): Promise<void> {
    const { store } = this.#t
    const key = this.#pick(this.#pool)
    const held = this.#model.get(hex(key))
    await this.#pick<() => Promise<unknown>>([
      () => store.put(key, this.#put(key).value),
      () => store.delete(this.#delete(key)),
      () => all(store.putMany(this.#some(() => this.#put(this.#pick(this.#pool))))),
      () => all(store.deleteMany(this.#some(() => this.#delete(this.#pick(this.#pool))))),
      () => Promise.all(this.#some(() => this.#writeTo(store))),
      () => {
        const batch = store.batch()
        this.#some(() => this.#writeTo(batch))
        return batch.commit()
      },
      async () => {
        same(await store.has(key), held !== undefined, `result of has(${key})`)
        if (held === undefined) await failure(() => store.get(key), `get(${key})`, 'ERR_NOT_FOUND')
        else same([await store.get(key), await store.getSize(key)], [held.value, held.value.length], `${key}`)
      },
      async () => {
        const pairs = [...this.#model.values()].filter(() => this.#below(2) === 0)
        same(await all(store.getMany(pairs.map(({ key }) => key))), pairs, 'result of getMany')
      },
      () => this.#query(),
      () => this.#query(),
      async () => {
        if (this.#below(4) > 0) return
        await store.close()
        await store.open()
      },
    ])()
  }

  finish(): Promise<void> {
    return this.#t.expectContents([...this.#model.values()], 'at the end')
  }

  async #query(): Promise<void> {
    const maybe = <T>(odds: number, make: () => T): T | undefined =>
      this.#below(odds) === 0 ? make() : undefined
    const bound = (): Key | undefined => maybe(5, () => this.#pick(this.#pool))
    const prefix = maybe(3, () => this.#t.padding + this.#path().slice(0, 1 + this.#below(5)))
    const under = maybe(4, () => this.#t.key(`/${this.#pick(SEGMENTS)}`))
    const range = { gt: bound(), gte: bound(), lt: bound(), lte: bound() }
    const filters = maybe(4, () => [({ value }: Pair) => value.length % 2 === 0])
    const order = this.#pick([undefined, byKey, byKeyDescending])
    const offset = order && maybe(3, () => this.#below(4))
    const limit = order && maybe(3, () => this.#below(6))
    const query: Query = { prefix, under, range, filters, orders: order && [order], offset, limit }

    const selected = [...this.#model]
      .filter(([id]) => prefix === undefined || id.startsWith(hexOf(bytes(prefix))))
      .filter(([id]) => under === undefined || id.startsWith(`${hex(under)}2f`))
      .filter(([id]) => (!range.gt || id > hex(range.gt)) && (!range.gte || id >= hex(range.gte)))
      .filter(([id]) => (!range.lt || id < hex(range.lt)) && (!range.lte || id <= hex(range.lte)))
      .sort(([a], [b]) => (a < b === (order !== byKeyDescending) ? -1 : 1))
      .map(([, pair]) => pair)
      .filter((pair) => filters?.every((filter) => filter(pair)) ?? true)
    const expected = selected.slice(offset).slice(0, limit)
    const compare = order ? same : sameSet
    compare(await all(this.#t.store.query(query)), expected, `result of query(${print(query)})`)
  }

  #writeTo(target: { put(key: Key, value: Uint8Array): unknown; delete(key: Key): unknown }): unknown {
    const key = this.#pick(this.#pool)
    return this.#below(3) === 0 ? target.delete(this.#delete(key)) : target.put(key, this.#put(key).value)
  }

  #put(key: Key): Pair {
    const value = Uint8Array.from({ length: this.#below(12) }, () => this.#below(256))
    this.#model.set(hex(key), { key, value: value.slice() })
    return { key, value }
  }

  #delete(key: Key): Key {
    this.#model.delete(hex(key))
    return key
  }

  #path(): string {
    return Key.withNamespaces(
      Array.from({ length: 1 + this.#below(3) }, () => this.#pick(SEGMENTS)),
    ).toString()
  }

  #some<T>(make: () => T): T[] {
    return Array.from({ length: this.#below(8) }, make)
  }

  #pick<T>(choices: readonly T[]): T {
    return choices[this.#below(choices.length)] as T
  }

  /** A linear congruential generator; its high bits are random enough for choosing operations. */
  #below(bound: number): number {
    this.#state = (Math.imul(this.#state, 1_664_525) + 1_013_904_223) >>> 0
    return Math.floor((this.#state / 2 ** 32) * bound)
  }
}

const hexOf = (data: Uint8Array): string =>
  Array.from(data, (byte) => byte.toString(16).padStart(2, '0')).join('')
const hex = (key: Key): string => hexOf(key.uint8Array())

export const model: Topic = {
  name: 'random operations',
  cases: [0, 1, 2].map((round) => ({
    name: `${STEPS} seeded operations give what a plain map gives (round ${round + 1})`,
    async run(t) {
      const seed = t.options.seed ?? 1
      // Filling the store shows that its listings end, before any query sorts one.
      await t.fill('/a')
      await t.store.delete(t.key('/a'))
      const run = new Run(t, seed * 7919 + round * 104_729)
      for (let step = 1; step <= STEPS; step++) {
        try {
          await run.step()
        } catch (cause) {
          throw new Error(`Seed ${seed}, step ${step}: ${(cause as Error).message}`, { cause })
        }
      }
      await run.finish()
    },
  })),
}
