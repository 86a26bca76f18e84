/** The system gives memory only to the part that is used. */
const SLAB_BYTES = 72 * 1024 * 1024
const IDLE_LIFETIME = 10_000

/**
 * Buffers that the disk threads see without a copy. The process has one slab of them, because no garbage
 * collector feels the weight of shared memory. Those on loan at one time are all of one length.
 */
export class SharedBuffers {
  #slab: SharedArrayBuffer | undefined
  #length = 0
  #cut = 0
  #spares: Buffer[] = []
  #retirement: NodeJS.Timeout | undefined

  /** Lends a buffer that holds some parts in a row, unless there is none of that length. */
  lend(parts: readonly Uint8Array[], length: number): Uint8Array | undefined {
    if (length !== this.#length) {
      if (this.#isLending) return undefined
      this.#recut(length)
    }
    const buffer = this.#spares.pop() ?? this.#next()
    if (buffer === undefined) return undefined
    let at = 0
    for (const part of parts) at = copyToShared(part, buffer, at)
    return buffer
  }

  /** Only once for each loan, and when no write of it is under way. */
  takeBack(buffer: Uint8Array): void {
    this.#spares.push(buffer as Buffer)
    if (this.#isLending) return
    this.#retirement ??= setTimeout(this.#retire, IDLE_LIFETIME).unref()
    this.#retirement.refresh()
  }

  owns(bytes: Uint8Array): boolean {
    return bytes.buffer === this.#slab
  }

  get #isLending(): boolean {
    return this.#spares.length < this.#cut
  }

  #next(): Buffer | undefined {
    if ((this.#cut + 1) * this.#length > SLAB_BYTES) return undefined
    this.#slab ??= new SharedArrayBuffer(SLAB_BYTES)
    return Buffer.from(this.#slab, this.#cut++ * this.#length, this.#length)
  }

  #recut(length: number): void {
    this.#length = length
    this.#cut = 0
    this.#spares = []
  }

  readonly #retire = (): void => {
    if (this.#isLending) return
    this.#recut(0)
    this.#slab = undefined
  }
}

export const sharedBuffers: SharedBuffers = new SharedBuffers()

/** Returns where the copy ends. `set` copies into shared memory a word or a byte at a time, and `fill` in one go. */
export function copyToShared(bytes: Uint8Array, target: Buffer, at: number): number {
  if (bytes.length > 0) target.fill(bytes, at, at + bytes.length)
  return at + bytes.length
}
