import { type Change, OperationFailedError } from '@stowage/interface-datastore'

const MAX_CHANGES = 10_000
const MAX_BYTES = 64 * 1024 * 1024

const sizeOf = (change: Change): number => (change.type === 'put' ? change.value.length : 0)

/**
 * The changes that a watcher has yet to read. Writers never wait for a watcher, so one that falls too far
 * behind gets an error in place of a silent gap.
 */
export class ChangeFeed implements AsyncIterableIterator<Change> {
  readonly #waiting: Array<() => void> = []
  readonly #releases: Array<() => void> = []
  #unread: Change[] = []
  #bytes = 0
  #ended = false
  #failure: { error: unknown } | undefined

  /** Registers something to free when the feed ends, even if nobody ever reads it. */
  holds(release: () => void): void {
    if (this.#ended) release()
    else this.#releases.push(release)
  }

  push(change: Change): void {
    if (this.#ended) return
    if (this.#unread.length >= MAX_CHANGES || this.#bytes >= MAX_BYTES) {
      this.fail(
        new OperationFailedError(
          `The watcher fell ${this.#unread.length} changes (${this.#bytes} bytes) behind. Watch again, then query to catch up.`,
        ),
      )
      return
    }
    this.#unread.push(change)
    this.#bytes += sizeOf(change)
    this.#wake()
  }

  /** Ends the feed with an error, which comes after the changes that are still unread. */
  fail(error: unknown): void {
    if (!this.#ended) this.#failure = { error }
    this.#end()
  }

  /** Ends the feed with an error at once. */
  interrupt(error: unknown): void {
    this.#unread = []
    this.fail(error)
  }

  async next(): Promise<IteratorResult<Change, undefined>> {
    while (this.#unread.length === 0 && !this.#ended) {
      await new Promise<void>((resolve) => this.#waiting.push(resolve))
    }
    const change = this.#unread.shift()
    if (change !== undefined) {
      this.#bytes -= sizeOf(change)
      return { done: false, value: change }
    }
    if (this.#failure !== undefined) throw this.#failure.error
    return { done: true, value: undefined }
  }

  async return(): Promise<IteratorResult<Change, undefined>> {
    this.#unread = []
    this.#failure = undefined
    this.#end()
    return { done: true, value: undefined }
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  #end(): void {
    this.#ended = true
    for (const release of this.#releases.splice(0)) release()
    this.#wake()
  }

  #wake(): void {
    for (const wake of this.#waiting.splice(0)) wake()
  }
}
