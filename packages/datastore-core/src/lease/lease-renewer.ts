/** The holder stops writing after this share of the ttl. The rest lets its writes arrive before another takes over. */
const SAFE_SHARE = 0.75
const RENEWALS_PER_TTL = 4
const RETRIES_PER_TTL = 20

/** The monotonic clock stands still while a machine sleeps, and the other can be set back, so both count. */
interface Moment {
  monotonic: number
  wall: number
}

/** Keeps renewing a lease, and knows at any moment whether its holder may still write. */
export class LeaseRenewer {
  readonly #ttl: number
  readonly #renewOnce: (ended?: AbortSignal) => Promise<boolean>
  readonly #lost = new AbortController()
  readonly #end = new AbortController()
  #askedAt: Moment = { monotonic: 0, wall: 0 }
  #timers: Array<ReturnType<typeof setTimeout>> = []
  #renewing: Promise<void> | undefined
  #lastFailure: unknown

  /**
   * `renew` resolves to `false` if the lease has gone. If it rejects, it is tried again. A renewal that no caller
   * waits for gets a signal, which aborts when the lease is lost or given up.
   */
  constructor(ttl: number, renew: (ended?: AbortSignal) => Promise<boolean>) {
    this.#ttl = ttl
    this.#renewOnce = renew
  }

  /** Aborts when the lease is lost. */
  get signal(): AbortSignal {
    return this.#lost.signal
  }

  /** Makes a request that takes or renews the lease, and goes on renewing if that succeeds. */
  async extend(request: () => Promise<boolean> = this.#renewOnce): Promise<boolean> {
    // The holder counts from before the request, and others from after it, so the holder always stops first.
    const askedAt = { monotonic: performance.now(), wall: Date.now() }
    if (!(await request())) return false
    this.#askedAt = askedAt
    this.#schedule(RENEWALS_PER_TTL)
    return true
  }

  /** Looks at the clocks, because after the process was paused a write can run before any timer fires. */
  isHeld(): boolean {
    if (this.#ended) return false
    if (this.#timeLeft() <= 0) this.#lose(`The lease of ${this.#ttl} ms ran out before it could be renewed.`)
    return !this.#ended
  }

  /** Resolves when no renewal is under way any more. */
  async stop(): Promise<void> {
    this.#end.abort()
    for (const timer of this.#timers) clearTimeout(timer)
    await this.#renewing
  }

  get #ended(): boolean {
    return this.#end.signal.aborted
  }

  #timeLeft(): number {
    const { monotonic, wall } = this.#askedAt
    return this.#ttl * SAFE_SHARE - Math.max(performance.now() - monotonic, Date.now() - wall)
  }

  async #renew(): Promise<void> {
    if (!this.isHeld()) return
    try {
      const isRenewed = await this.extend(() => this.#renewOnce(this.#end.signal))
      if (!isRenewed) this.#lose('The lease was removed or taken.')
    } catch (error) {
      this.#lastFailure = error
      this.#schedule(RETRIES_PER_TTL)
    }
  }

  /** The second timer ends the lease even if a renewal never answers. Neither keeps the process alive. */
  #schedule(perTtl: number): void {
    for (const timer of this.#timers) clearTimeout(timer)
    if (this.#ended) return
    const renew = (): void => {
      this.#renewing = this.#renew()
    }
    this.#timers = [
      setTimeout(renew, this.#ttl / perTtl),
      setTimeout(() => this.isHeld(), Math.max(0, this.#timeLeft()) + 5),
    ]
    for (const timer of this.#timers) timer.unref?.()
  }

  #lose(reason: string): void {
    if (this.#ended) return
    void this.stop()
    this.#lost.abort(new Error(reason, { cause: this.#lastFailure }))
  }
}
