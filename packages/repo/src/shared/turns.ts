const MAX_TURN = 2000

/** Queues by name, for `hold.takeTurn`. */
export class Turns {
  readonly #last = new Map<string, Promise<void>>()

  /** Resolves when the turn begins. It lasts until `released` resolves, or for `MAX_TURN` milliseconds. */
  take(name: string, released: Promise<void>): Promise<void> {
    const begun = this.#last.get(name) ?? Promise.resolve()
    const ended = begun.then(async () => {
      let timer: NodeJS.Timeout | undefined
      await new Promise((resolve) => {
        timer = setTimeout(resolve, MAX_TURN)
        void released.then(resolve)
      })
      clearTimeout(timer)
      if (this.#last.get(name) === ended) this.#last.delete(name)
    })
    this.#last.set(name, ended)
    return begun
  }
}
