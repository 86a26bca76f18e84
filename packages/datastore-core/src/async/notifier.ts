import { nextTurn } from './next-turn.js'

/** Lets one task wake another that is waiting. A notification that nobody waits for is lost. */
export class Notifier {
  #wake: (() => void) | undefined

  notify(): void {
    this.#wake?.()
  }

  wait(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve
    })
  }

  /** Waits for a notification, but no longer than one turn of the event loop. */
  waitOneTurn(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve
      nextTurn(resolve)
    })
  }

  /** Waits until `condition` holds, which is checked at each notification, or until `work` settles. */
  waitFor(condition: () => boolean, work: Promise<unknown>): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => resolve()
      this.#wake = () => condition() && end()
      this.#wake()
      work.then(end, end)
    })
  }
}
