import { setTimeout as sleep } from 'node:timers/promises'

const PAUSE = 1000
const REPEAT_WARNING_AFTER = 60_000

/** A peer's background jobs. A job that fails is started again, until `stop` is called. */
export class BackgroundJobs {
  readonly #stop = new AbortController()
  readonly #running = new Set<Promise<void>>()
  readonly #onError: (error: Error) => void

  constructor(onError: (error: Error) => void) {
    this.#onError = onError
  }

  get signal(): AbortSignal {
    return this.#stop.signal
  }

  start(work: (signal: AbortSignal) => Promise<unknown>): void {
    const running = this.#runWithRestarts(work).finally(() => this.#running.delete(running))
    this.#running.add(running)
  }

  async stop(): Promise<void> {
    this.#stop.abort()
    await Promise.all(this.#running)
  }

  async #runWithRestarts(work: (signal: AbortSignal) => Promise<unknown>): Promise<void> {
    const { signal } = this
    for (
      let warnedAt = -Infinity;
      !signal.aborted;
      await Promise.allSettled([sleep(PAUSE, undefined, { signal })])
    ) {
      try {
        return void (await work(signal))
      } catch (error) {
        if (signal.aborted || performance.now() < warnedAt + REPEAT_WARNING_AFTER) continue
        warnedAt = performance.now()
        this.#onError(error as Error)
      }
    }
  }
}
