import { ByteMap } from '@stowage/dag/internal'
import { formatBytes, withAdvice } from '@stowage/datastore-core/internal'
import { LimitExceededError } from '@stowage/interface-datastore'
import { LEAST_HELD } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'

/**
 * Ends a response whose DAG repeats itself too much. The limit is that of `writeTo`, but it is applied as the blocks go
 * by, so that the first byte does not wait for a walk of the whole DAG.
 */
export class ExpansionMeter {
  readonly #factor: number
  readonly #seen = new ByteMap()
  #heldBytes = 0
  #blocks = 0
  #bytes = 0

  constructor(factor: number) {
    this.#factor = factor
  }

  count({ multihash }: CID, size: number): void {
    this.#blocks++
    this.#bytes += size
    if (!this.#seen.has(multihash.bytes)) {
      this.#seen.set(multihash.bytes)
      this.#heldBytes += size
    }
    if (this.#blocks > this.#factor * Math.max(this.#seen.size, LEAST_HELD.entries))
      throw this.#refusal(`${this.#blocks} blocks`, String(this.#seen.size))
    if (this.#bytes > this.#factor * Math.max(this.#heldBytes, LEAST_HELD.bytes))
      throw this.#refusal(formatBytes(this.#bytes), formatBytes(this.#heldBytes))
  }

  #refusal(amount: string, held: string): LimitExceededError {
    return withAdvice(
      new LimitExceededError(
        `The response has reached ${amount}, of which only ${held} differ. The limit is ${this.#factor} times what differs.`,
      ),
      { kind: 'raiseExpansionLimit', text: 'If you trust the DAG, raise maxExpansion.' },
    )
  }
}
