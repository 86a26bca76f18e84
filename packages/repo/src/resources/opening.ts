/** What every part of an open repo knows of that opening. */
export interface Opening {
  readonly path: string
  /** Whether it only reads, so that another process may be changing the repo. */
  readonly readOnly: boolean
  /** Has closing wait for a call. */
  track<T>(call: Promise<T>): Promise<T>
  /** For loops, which closing does not wait for. A caller's store may be open again, with other pins in it. */
  assertOpen(): void
  assertWritable(): void
}
