import type { GcOptions } from './collect.js'

/** A run goes this far below the watermark, so that the next is not due at once. */
const TARGET_SHARE = 0.8
/** After a run that could not get below the watermark, this share of it has to be written before the next. */
const RETRY_SHARE = 0.02

export interface AutoGcOptions {
  /** Is told when a run fails. The default prints a warning. */
  onError?: { method(error: Error): void }['method'] | undefined
}

interface Collector {
  size(): Promise<number>
  gc(options: GcOptions): AsyncIterable<unknown>
}

/** Collects garbage in the background once the repo passes its watermark. It measures only when it might have. */
export class AutoGc {
  readonly #collector: Collector
  readonly #watermark: number
  readonly #onError: (error: Error) => void
  readonly #stop = new AbortController()
  /** What can be written before the repo has to be measured again. */
  #room = 0
  #running: Promise<void> | undefined
  #lastWarning: string | undefined

  constructor(collector: Collector, watermark: number, { onError }: AutoGcOptions) {
    this.#collector = collector
    this.#watermark = watermark
    this.#onError = onError ?? this.#warn
  }

  readonly #warn = (error: Error): void => {
    if (error?.message !== this.#lastWarning)
      console.warn(`Automatic garbage collection failed. ${error?.message}`)
    this.#lastWarning = error?.message
  }

  noteWrite(bytes: number): void {
    this.#room -= bytes
    if (this.#room > 0 || this.#running !== undefined || this.#stop.signal.aborted) return
    this.#running = this.#run().finally(() => {
      this.#running = undefined
      this.noteWrite(0)
    })
  }

  async stop(): Promise<void> {
    this.#stop.abort()
    await this.#running
  }

  async #run(): Promise<void> {
    const { signal } = this.#stop
    let room = RETRY_SHARE * this.#watermark
    this.#room = 0
    try {
      let size = await this.#collector.size()
      if (size > this.#watermark) {
        for await (const _ of this.#collector.gc({ targetSize: TARGET_SHARE * this.#watermark, signal }));
        size = await this.#collector.size()
      }
      if (size <= this.#watermark) room = this.#watermark - size
    } catch (error) {
      // A handler that fails has nobody to tell either, and must not end the process.
      if (!signal.aborted)
        Promise.resolve(error as Error)
          .then(this.#onError)
          .catch(this.#warn)
    } finally {
      this.#room += room + 1
    }
  }
}
