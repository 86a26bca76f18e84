import { Turns } from '@stowage/datastore-core/internal'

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
  readonly #turns = new Turns()
  readonly #inFlight = new Map<Promise<unknown>, number>()
  #room = 0
  #measuredAt = -Infinity
  /** Whether nothing has changed since the room was measured. */
  #isExact = false
  #waiting = 0

  constructor(rules: BudgetRules) {
    this.#rules = rules
  }

  /** `netCost` is asked only before a refusal. A write that costs nothing never waits. */
  async spend<T>(cost: number, netCost: () => Promise<number>, write: () => Promise<T>): Promise<T> {
    if (cost === 0 || (this.#waiting === 0 && cost <= this.#room && !this.#isOld()))
      return this.#begin(cost, write)
    this.#waiting++
    const admitted = this.#turns.take(async () => ({
      work: this.#begin(await this.#admit(cost, netCost), write),
    }))
    return (await admitted.finally(() => this.#waiting--)).work
  }

  async #admit(cost: number, netCost: () => Promise<number>): Promise<number> {
    if (this.#isOld() || (cost > this.#room && !this.#isExact)) await this.#measure()
    if (cost > this.#room && !this.#isExact) {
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
    this.#isExact = this.#inFlight.size === 0 && this.#rules.maxAge === undefined
    try {
      this.#room = (await this.#rules.room()) - pending
    } catch (error) {
      this.#isExact = false
      throw error
    }
    this.#measuredAt = performance.now()
  }

  async #begin<T>(cost: number, write: () => Promise<T>): Promise<T> {
    this.#room -= cost
    this.#isExact = false
    const work = write()
    this.#inFlight.set(work, cost)
    try {
      return await work
    } finally {
      this.#inFlight.delete(work)
    }
  }
}
