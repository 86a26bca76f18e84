import { nextTurn } from './next-turn.js'

/** Milliseconds that bulk work may keep the event loop to itself, not counting the step that it is on. */
const TIME_SLICE = 4

/** Lets the application's timers and sockets run between the steps of a loop that never has to wait. */
export class TimeSlice {
  readonly #length: number
  #since = performance.now()

  constructor(length: number = TIME_SLICE) {
    this.#length = length
  }

  get isDue(): boolean {
    return performance.now() - this.#since >= this.#length
  }

  async yieldIfDue(): Promise<void> {
    if (!this.isDue) return
    await new Promise(nextTurn)
    this.#since = performance.now()
  }
}
