/** What the blocks that are being read may come to, judged by the sizes of the last ones. */
const MAX_BYTES = 8 * 1024 * 1024
const [FEWEST, MOST] = [4, 256]
/** If no read ends for this many milliseconds, more begin. A source may wait for a block for ever. */
const STALL = 100

/** Bounds the reads in flight of all requests together, since a block's size is known only once it is in memory. */
export class ReadGate {
  /** Is replaced when its reads stall, so that they no longer count. */
  #running = { count: 0 }
  readonly #waiting: Array<() => void> = []
  #usualSize = 256 * 1024
  #hasProgress = false
  #timer: ReturnType<typeof setTimeout> | undefined

  get isOpen(): boolean {
    return this.#running.count < Math.max(FEWEST, Math.min(MOST, MAX_BYTES / this.#usualSize))
  }

  run(read: () => Promise<Uint8Array | undefined>): Promise<Uint8Array | undefined> {
    if (this.isOpen && this.#waiting.length === 0) return this.#start(read)
    this.#timer ??= setTimeout(this.#watch, STALL)
    return new Promise((resolve) => this.#waiting.push(() => resolve(this.#start(read))))
  }

  async #start(read: () => Promise<Uint8Array | undefined>): Promise<Uint8Array | undefined> {
    const running = this.#running
    running.count++
    try {
      const bytes = await read()
      this.#usualSize = Math.max(bytes?.length ?? 0, this.#usualSize * 0.99, 1)
      return bytes
    } finally {
      running.count--
      this.#hasProgress = true
      this.#admit()
    }
  }

  #admit(): void {
    while (this.#waiting.length > 0 && this.isOpen) this.#waiting.shift()?.()
  }

  readonly #watch = (): void => {
    if (!this.#hasProgress) this.#running = { count: 0 }
    this.#hasProgress = false
    this.#admit()
    this.#timer = this.#waiting.length > 0 ? setTimeout(this.#watch, STALL) : undefined
  }
}
