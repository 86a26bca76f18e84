import { runAll } from '@stowage/datastore-core/internal'

type Closable = AsyncDisposable & { close(): Promise<void> }

/** What has been started, to be ended in reverse order. */
export class Teardown {
  readonly #steps: Array<() => unknown> = []
  #ending: Promise<void> | undefined

  /** Gives the result of `start` a way to close. If `start` fails, what it had started is ended. */
  static async starting<T extends object>(start: (teardown: Teardown) => Promise<T>): Promise<T & Closable> {
    const teardown = new Teardown()
    const close = (): Promise<void> => {
      teardown.#ending ??= runAll(teardown.#steps.toReversed())
      return teardown.#ending
    }
    try {
      return { ...(await start(teardown)), close, [Symbol.asyncDispose]: close }
    } catch (error) {
      await Promise.allSettled([close()])
      throw error
    }
  }

  add(step: () => unknown): void {
    this.#steps.push(step)
  }
}
