import { SpareBuffers } from '@stowage/datastore-core/internal'
import type { BufferLender } from './disk/shared-memory.js'
import { concat } from './encode-node.js'
import { sum } from './node-format.js'

const MIN_LENT_BYTES = 32 * 1024

/** Buffers for the leaves of one call. Each is used again once it is stored: new ones would keep the garbage collector busy. */
export class LeafBuffers {
  readonly #lent = new WeakSet<Uint8Array>()
  readonly #borrowed = new Map<Uint8Array, BufferLender>()
  readonly #spares = new SpareBuffers()

  /** Copies some parts into one buffer, which is a shared one where those are offered and one fits. */
  join(parts: readonly Uint8Array[], shared: BufferLender | undefined): Uint8Array {
    const length = sum(parts.map((part) => part.length))
    if (length < MIN_LENT_BYTES) return concat(parts)
    const borrowed = shared?.lend(parts, length)
    if (shared !== undefined && borrowed !== undefined) {
      this.#borrowed.set(borrowed, shared)
      return borrowed
    }
    const buffer = concat(parts, this.#spares.take(length))
    this.#lent.add(buffer)
    return buffer
  }

  /** For a block that nothing reads any more, wherever its buffer came from. */
  release(buffer: Uint8Array): void {
    this.#borrowed.get(buffer)?.takeBack(buffer)
    this.#borrowed.delete(buffer)
    if (this.#lent.delete(buffer)) this.#spares.keep(buffer)
  }

  /** Gives back the shared buffers of leaves that were never stored. */
  end(): void {
    for (const buffer of this.#borrowed.keys()) this.release(buffer)
  }
}
