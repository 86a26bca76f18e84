import { Mutex } from '@stowage/datastore-core/internal'

/** Measuring can mean listing a whole store, so refusals spend only a twentieth of the time on it. */
const REST_PER_MEASURING = 20

export interface BudgetRules {
  /** Measures how many bytes may still be written. */
  room(): Promise<number>
  /** For how many milliseconds a measurement holds, if others use the same room. */
  maxAge?: number
  refusal(cost: number, room: number): Error
}

/**
 * Admits writes while there is room for them, however many are in flight. Each is charged the most that it can
 * take, and the room is measured only when those charges have used it up.
 */
export class Budget {
  readonly #rules: BudgetRules
  readonly #mutex = new Mutex()
  readonly #inFlight = new Map<Promise<unknown>, number>()
  #room = 0
  #measuredAt = -Infinity
  /** Until when measuring again would tell nothing new. Any write ends that. */
  #exactUntil = 0
  #waiting = 0

  constructor(rules: BudgetRules) {
    this.#rules = rules
  }

  /** `netCost` is asked only before a refusal. A write that costs nothing never waits. */
  async spend<T>(cost: number, netCost: () => Promise<number>, write: () => Promise<T>): Promise<T> {
    if (cost === 0 || (this.#waiting === 0 && cost <= this.#room && !this.#isOld()))
      return this.#begin(cost, write)
    this.#waiting++
    const admitted = this.#mutex.run(async () => ({
      work: this.#begin(await this.#admit(cost, netCost), write),
    }))
    return (await admitted.finally(() => this.#waiting--)).work
  }

  async #admit(cost: number, netCost: () => Promise<number>): Promise<number> {
    const isDoubtful = (): boolean => cost > this.#room && performance.now() > this.#exactUntil
    if (this.#isOld() || isDoubtful()) await this.#measure()
    if (isDoubtful()) {
      await Promise.allSettled(this.#inFlight.keys())
      await this.#measure()
    }
    if (cost <= this.#room) return cost
    const net = await netCost()
    if (net > Math.max(0, this.#room)) throw this.#rules.refusal(net, Math.max(0, this.#room))
    return net
  }

  #isOld(): boolean {
    return performance.now() - this.#measuredAt > (this.#rules.maxAge ?? Number.MAX_VALUE)
  }

  async #measure(): Promise<void> {
    const pending = [...this.#inFlight.values()].reduce((sum, cost) => sum + cost, 0)
    const start = performance.now()
    this.#exactUntil = this.#inFlight.size === 0 && this.#rules.maxAge === undefined ? Infinity : 0
    try {
      this.#room = (await this.#rules.room()) - pending
      this.#measuredAt = performance.now()
    } finally {
      // A store can also shrink by itself. After a failure, this time has passed.
      const until =
        this.#measuredAt < start ? 0 : start + Math.max(1000, REST_PER_MEASURING * (this.#measuredAt - start))
      this.#exactUntil = Math.min(this.#exactUntil, until)
    }
  }

  async #begin<T>(cost: number, write: () => Promise<T>): Promise<T> {
    this.#room -= cost
    this.#exactUntil = 0
    const work = write()
    this.#inFlight.set(work, cost)
    try {
      return await work
    } finally {
      this.#inFlight.delete(work)
    }
  }
}
