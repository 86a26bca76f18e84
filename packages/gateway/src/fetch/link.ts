/** So many bytes count as progress, so that a large block can come over a slow line, and a trickle cannot last. */
const PROGRESS_BYTES = 16 * 1024

/** The connections to one source. They share its line, so one of them may get nothing while the others go on. */
export class Link {
  readonly progressBytes: number
  #progressAt = -Infinity
  #bytes = 0

  constructor(progressBytes = PROGRESS_BYTES) {
    this.progressBytes = progressBytes
  }

  /** The milliseconds since any connection has made progress. */
  get idleTime(): number {
    return performance.now() - this.#progressAt
  }

  noteBytes(length: number): void {
    this.#bytes += length
    if (this.#bytes >= this.progressBytes) this.noteProgress()
  }

  noteProgress(): void {
    this.#progressAt = performance.now()
    this.#bytes = 0
  }
}
