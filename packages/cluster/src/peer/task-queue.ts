/** The peer's own tasks. Fewer of them run in the background, so that new pins find room however many old ones stall. */
const OWN_AT_ONCE = { urgent: 16, background: 12 }
/**
 * Customers' tasks are counted apart, so that pins which stall hold up no repair. The places beyond `shared` are only
 * for a customer who has none running, so that a few customers cannot take them all.
 */
const CUSTOMERS_AT_ONCE = { each: 4, shared: 8, all: 16 }
/** New pins go in batches while at least `MIN_BATCH` of them are waiting. */
const [MIN_BATCH, MAX_BATCH, BATCHES_AT_ONCE] = [16, 1000, 3]
const PRIORITIES = ['urgent', 'background'] as const

export type Priority = (typeof PRIORITIES)[number]

/** CIDs that may start now, as one batch or as one task. `end` frees their place. */
export interface Turn {
  isBatch: boolean
  cids: Map<string, Priority>
  end(): void
}

/** The CIDs that wait for the same kind of place. Each lane waits by itself, and so holds up no other. */
class Lane {
  readonly urgent = new Set<string>()
  readonly background = new Set<string>()
  running = 0

  get size(): number {
    return this.urgent.size + this.background.size
  }
}

/** Decides which waiting CID starts next, and how many run at once. */
export class TaskQueue {
  readonly #own = new Lane()
  /** New pins that have had no attempt. Its `running` counts batches. */
  readonly #batchable = new Lane()
  /** In the order in which the customers get their next turns. */
  readonly #customers = new Map<string, Lane>()
  readonly #waitingIn = new Map<string, Lane>()
  #runningForCustomers = 0

  /** A CID that is waiting already never loses priority. */
  add(
    cid: string,
    priority: Priority,
    { customer, mayBatch }: { customer?: string; mayBatch: boolean },
  ): void {
    const before = this.#waitingIn.get(cid)
    let lane = mayBatch || before === this.#batchable ? this.#batchable : this.#own
    if (customer !== undefined) {
      lane = this.#customers.get(customer) ?? new Lane()
      this.#customers.set(customer, lane)
    }
    const waiting = before?.urgent.has(cid) ? lane.urgent : lane[priority]
    if (waiting.has(cid)) return
    before?.urgent.delete(cid)
    before?.background.delete(cid)
    waiting.add(cid)
    this.#waitingIn.set(cid, lane)
  }

  next(): Turn | undefined {
    return this.#nextBatch() ?? this.#nextOwn() ?? this.#nextForCustomer()
  }

  #nextBatch(): Turn | undefined {
    const lane = this.#batchable
    if (lane.size < MIN_BATCH || lane.running >= BATCHES_AT_ONCE) return undefined
    lane.running++
    return { isBatch: true, cids: this.#take(lane, MAX_BATCH), end: () => lane.running-- }
  }

  #nextOwn(): Turn | undefined {
    const own = this.#own
    for (const priority of PRIORITIES) {
      if (own.running >= OWN_AT_ONCE[priority]) break
      // During a burst, new pins wait for a batch, from which single attempts would take the processor.
      const { size } = this.#batchable[priority]
      const lane = size > 0 && size < MIN_BATCH ? this.#batchable : own
      if (lane[priority].size === 0) continue
      own.running++
      return { isBatch: false, cids: this.#take(lane, 1, [priority]), end: () => own.running-- }
    }
    return undefined
  }

  #nextForCustomer(): Turn | undefined {
    const { each, shared, all } = CUSTOMERS_AT_ONCE
    if (this.#runningForCustomers >= all) return undefined
    const mostForOne = this.#runningForCustomers < shared ? each : 1
    for (const [customer, lane] of this.#customers) {
      if (lane.size + lane.running === 0) this.#customers.delete(customer)
      if (lane.size === 0 || lane.running >= mostForOne) continue
      this.#customers.delete(customer)
      this.#customers.set(customer, lane)
      const count = (change: number): void => {
        lane.running += change
        this.#runningForCustomers += change
      }
      count(1)
      return { isBatch: false, cids: this.#take(lane, 1), end: () => count(-1) }
    }
    return undefined
  }

  #take(lane: Lane, most: number, priorities: readonly Priority[] = PRIORITIES): Turn['cids'] {
    const taken: Turn['cids'] = new Map()
    for (const priority of priorities) {
      for (const cid of lane[priority]) {
        if (taken.size === most) break
        lane[priority].delete(cid)
        this.#waitingIn.delete(cid)
        taken.set(cid, priority)
      }
    }
    return taken
  }
}
