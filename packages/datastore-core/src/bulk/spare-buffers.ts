/** Smaller values cost less to allocate than to keep track of. */
const MIN_BYTES = 32 * 1024
const MAX_KEPT_BYTES = 32 * 1024 * 1024

/**
 * Copies values into the buffers of earlier ones of the same length. Each few dozen megabytes of new buffers
 * set off a full garbage collection, which costs more than writing those bytes to a file.
 */
export class SpareBuffers {
  #spares: Uint8Array[] = []

  take(length: number): Uint8Array | undefined {
    return length === this.#spares[0]?.length ? this.#spares.pop() : undefined
  }

  copy(value: Uint8Array): Uint8Array {
    const spare = this.take(value.length)
    spare?.set(value)
    return spare ?? new Uint8Array(value)
  }

  /** Takes back a copy that nothing reads any more. */
  keep(copy: Uint8Array | null): void {
    if (copy === null || copy.length < MIN_BYTES) return
    if (copy.length !== this.#spares[0]?.length) this.#spares = []
    if ((this.#spares.length + 1) * copy.length <= MAX_KEPT_BYTES) this.#spares.push(copy)
  }
}
