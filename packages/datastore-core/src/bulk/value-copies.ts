import { SpareBuffers } from './spare-buffers.js'

const SLAB_BYTES = 256 * 1024
const MAX_SMALL_BYTES = SLAB_BYTES / 8
const FIRST_SLAB_BYTES = 8 * 1024

interface Slab {
  buffer: ArrayBuffer
  used: number
  /** How many of its copies have not been given back. */
  loans: number
}

/**
 * Copies values for as long as their write takes. A new buffer costs more than writing a small block does, so small
 * values are copied side by side into slabs, which are filled again. Large ones get the buffers of earlier ones.
 */
export class ValueCopies {
  readonly #large = new SpareBuffers()
  readonly #slabs = new Map<ArrayBufferLike, Slab>()
  readonly #emptySlabs: Slab[] = []
  #filling: Slab = { buffer: new ArrayBuffer(0), used: 0, loans: 0 }

  copy(value: Uint8Array): Uint8Array {
    const { length } = value
    if (length >= MAX_SMALL_BYTES || length === 0) return this.#large.copy(value)
    if (this.#filling.used + length > this.#filling.buffer.byteLength) this.#nextSlab(length)
    const slab = this.#filling
    const copy = new Uint8Array(slab.buffer, slab.used, length)
    copy.set(value)
    slab.used += length
    slab.loans++
    return copy
  }

  /** Takes back a copy that nothing reads any more. */
  giveBack(copy: Uint8Array): void {
    const slab = this.#slabs.get(copy.buffer)
    if (slab === undefined) this.#large.keep(copy)
    else if (--slab.loans === 0) {
      slab.used = 0
      if (slab !== this.#filling) this.#retire(slab)
    }
  }

  /** Slabs begin small, for the many calls that write little. */
  #nextSlab(length: number): void {
    if (this.#filling.loans === 0) this.#retire(this.#filling)
    const size = Math.min(SLAB_BYTES, Math.max(FIRST_SLAB_BYTES, 4 * this.#filling.buffer.byteLength, length))
    this.#filling = this.#emptySlabs.pop() ?? { buffer: new ArrayBuffer(size), used: 0, loans: 0 }
    this.#slabs.set(this.#filling.buffer, this.#filling)
  }

  #retire(slab: Slab): void {
    this.#slabs.delete(slab.buffer)
    if (slab.buffer.byteLength === SLAB_BYTES) this.#emptySlabs.push(slab)
  }
}
