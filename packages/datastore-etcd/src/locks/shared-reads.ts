/** Runs one read at a time for each name. Callers that arrive meanwhile share the next, which begins after their calls. */
export class SharedReads<T> {
  /** The last read of each name, until it ends. */
  readonly #last = new Map<string, { result: Promise<T>; hasBegun: boolean }>()

  run(name: string, read: () => Promise<T>): Promise<T> {
    const last = this.#last.get(name)
    if (last?.hasBegun === false) return last.result
    const next = {
      hasBegun: false,
      result: Promise.allSettled([last?.result]).then(async (): Promise<T> => {
        next.hasBegun = true
        try {
          return await read()
        } finally {
          if (this.#last.get(name) === next) this.#last.delete(name)
        }
      }),
    }
    this.#last.set(name, next)
    return next.result
  }
}
