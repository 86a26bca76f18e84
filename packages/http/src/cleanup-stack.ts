import { runAll } from '@stowage/datastore-core/internal'

type Closable = AsyncDisposable & { close(): Promise<void> }

/** The steps that close a service's parts. They run in the reverse of the order in which they were added. */
export class CleanupStack {
  readonly #steps: Array<() => unknown> = []
  #ending: Promise<void> | undefined

  /** Adds `close` to the result of `start`. If `start` fails, the steps that it has added so far are run. */
  static async starting<T extends object>(
    start: (cleanup: CleanupStack) => Promise<T>,
  ): Promise<T & Closable> {
    const cleanup = new CleanupStack()
    const close = (): Promise<void> => {
      cleanup.#ending ??= runAll(cleanup.#steps.toReversed())
      return cleanup.#ending
    }
    try {
      return { ...(await start(cleanup)), close, [Symbol.asyncDispose]: close }
    } catch (error) {
      await Promise.allSettled([close()])
      throw error
    }
  }

  add(step: () => unknown): void {
    this.#steps.push(step)
  }
}
