import { nextTurn } from './next-turn.js'

/** Lets one party wake another. */
export class Bell {
  #wake: (() => void) | undefined

  ring(): void {
    this.#wake?.()
  }

  wait(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve
    })
  }

  /** Waits for a ring, but no longer than one turn of the event loop. */
  waitOneTurn(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve
      nextTurn(resolve)
    })
  }

  /** Waits until a condition holds at a ring, but no longer than some work takes. */
  waitFor(condition: () => boolean, work: Promise<unknown>): Promise<void> {
    return new Promise((resolve) => {
      const end = (): void => resolve()
      this.#wake = () => condition() && end()
      this.#wake()
      work.then(end, end)
    })
  }
}
