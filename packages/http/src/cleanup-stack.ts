import { runAll } from '@stowage/datastore-core/internal'

type Closable = AsyncDisposable & { close(): Promise<void> }

/** What has been started, to be ended in reverse order. */
export class CleanupStack {
  readonly #steps: Array<() => unknown> = []
  #ending: Promise<void> | undefined

  /** Gives the result of `start` a way to close. If `start` fails, what it had started is ended. */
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
