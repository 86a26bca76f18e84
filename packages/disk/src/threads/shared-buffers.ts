/** The system gives memory only to the part that is used. */
const SLAB_BYTES = 72 * 1024 * 1024
const IDLE_LIFETIME = 10_000

/**
 * Buffers that the disk threads see without a copy. The process has one slab of them, because the garbage
 * collector does not count shared memory, and would free it late. All buffers on loan at one time have the same length.
 */
export class SharedBuffers {
  #slab: SharedArrayBuffer | undefined
  #length = 0
  #bufferCount = 0
  #spares: Buffer[] = []
  #idleTimer: NodeJS.Timeout | undefined

  /** Lends a buffer filled with `parts`. `undefined` if the slab is used up, or lends buffers of another length. */
  lend(parts: readonly Uint8Array[], length: number): Uint8Array | undefined {
    if (length !== this.#length) {
      if (this.#isLending) return undefined
      this.#reset(length)
    }
    const buffer = this.#spares.pop() ?? this.#next()
    if (buffer === undefined) return undefined
    let at = 0
    for (const part of parts) at = copyToShared(part, buffer, at)
    return buffer
  }

  /** Must be called only once for each loan, and only when no write of the buffer is under way. */
  takeBack(buffer: Uint8Array): void {
    this.#spares.push(buffer as Buffer)
    if (this.#isLending) return
    this.#idleTimer ??= setTimeout(this.#freeSlab, IDLE_LIFETIME).unref()
    this.#idleTimer.refresh()
  }

  owns(bytes: Uint8Array): boolean {
    return bytes.buffer === this.#slab
  }

  get #isLending(): boolean {
    return this.#spares.length < this.#bufferCount
  }

  #next(): Buffer | undefined {
    if ((this.#bufferCount + 1) * this.#length > SLAB_BYTES) return undefined
    this.#slab ??= new SharedArrayBuffer(SLAB_BYTES)
    return Buffer.from(this.#slab, this.#bufferCount++ * this.#length, this.#length)
  }

  #reset(length: number): void {
    this.#length = length
    this.#bufferCount = 0
    this.#spares = []
  }

  readonly #freeSlab = (): void => {
    if (this.#isLending) return
    this.#reset(0)
    this.#slab = undefined
  }
}

export const sharedBuffers: SharedBuffers = new SharedBuffers()

/** Returns where the copy ends. `set` copies into shared memory a word or a byte at a time, and `fill` in one go. */
export function copyToShared(bytes: Uint8Array, target: Buffer, at: number): number {
  if (bytes.length > 0) target.fill(bytes, at, at + bytes.length)
  return at + bytes.length
}
