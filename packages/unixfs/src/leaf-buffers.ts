import type { SharedBuffers } from '@stowage/repo/internal'
import { sum } from './node-format.js'

const MIN_SPARE_BYTES = 32 * 1024

/** Buffers for the leaves of one call. Each is used again once it is stored: new ones would keep the garbage collector busy. */
export class LeafBuffers {
  readonly #lent = new WeakSet<Uint8Array>()
  readonly #borrowed = new Map<Uint8Array, SharedBuffers>()
  #spares: Uint8Array[] = []

  /** Copies some parts into one buffer, which is a shared one where those are offered and one fits. */
  join(parts: readonly Uint8Array[], shared: SharedBuffers | undefined): Uint8Array {
    const length = sum(parts.map((part) => part.length))
    const borrowed = length < MIN_SPARE_BYTES ? undefined : shared?.lend(parts, length)
    if (shared !== undefined && borrowed !== undefined) {
      this.#borrowed.set(borrowed, shared)
      return borrowed
    }
    const buffer = (this.#spares[0]?.length === length && this.#spares.pop()) || new Uint8Array(length)
    if (length >= MIN_SPARE_BYTES) this.#lent.add(buffer)
    let at = 0
    for (const part of parts) {
      buffer.set(part, at)
      at += part.length
    }
    return buffer
  }

  isShared(buffer: Uint8Array): boolean {
    return this.#borrowed.has(buffer)
  }

  /** For a block that nothing reads any more, wherever its buffer came from. */
  release(buffer: Uint8Array): void {
    this.#borrowed.get(buffer)?.takeBack(buffer)
    if (this.#borrowed.delete(buffer) || !this.#lent.has(buffer)) return
    if (this.#spares[0]?.length !== buffer.length) this.#spares = []
    this.#spares.push(buffer)
  }

  /** Gives back the shared buffers of leaves that were never stored. */
  end(): void {
    for (const buffer of this.#borrowed.keys()) this.release(buffer)
  }
}
