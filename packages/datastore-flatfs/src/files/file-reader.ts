import type { Outcome } from '@stowage/disk/internal'
import type { Folder } from './folder.js'

/** Small enough that a thread works on one group while the callers of others take their results. */
const MIN_GROUP = 22
/** Finding a size is quick beside the trip to a thread, so where many are asked for, they go in larger groups. */
const MANY_SIZES = 128

type Read = { op: 'read' | 'size' | 'stat'; path: string }

interface Group {
  calls: Read[]
  answers: Array<(outcome: unknown) => void>
}

/** Sends the reads that are asked for in the same tick to the disk together. */
export class FileReader {
  readonly #folder: Folder
  #filling: Group | undefined
  /** How many sizes have been asked for in this tick, and how many make a group, judged by the last tick. */
  #sizes = 0
  #sizesPerGroup = MIN_GROUP

  constructor(folder: Folder) {
    this.#folder = folder
  }

  run<Op extends Read['op']>(op: Op, path: string): Promise<Outcome<Op>> {
    return new Promise((resolve) => {
      // A tick comes once the promise callbacks that are due have run, without a turn of the event loop.
      if (this.#filling === undefined) process.nextTick(this.#endTick)
      this.#filling ??= { calls: [], answers: [] }
      this.#filling.answers.push(resolve as (outcome: unknown) => void)
      if (op === 'size') this.#sizes++
      const room = op === 'size' ? this.#sizesPerGroup : MIN_GROUP
      if (this.#filling.calls.push({ op, path: this.#folder.at(path) }) >= room) this.#send()
    })
  }

  readonly #endTick = (): void => {
    if (this.#sizes > 0) this.#sizesPerGroup = this.#sizes < MANY_SIZES ? MIN_GROUP : MANY_SIZES
    this.#sizes = 0
    this.#send()
  }

  #send(): void {
    if (this.#filling === undefined) return
    const { calls, answers } = this.#filling
    this.#filling = undefined
    this.#folder.runInside(calls).then(
      (outcomes) => {
        for (const [at, answer] of answers.entries()) answer(outcomes[at])
      },
      (error) => {
        for (const answer of answers) answer(Promise.reject(error))
      },
    )
  }
}
