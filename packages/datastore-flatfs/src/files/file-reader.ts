import type { Outcome } from '../disk/disk.js'
import type { Folder } from './folder.js'

/** Small enough that a thread works on one group while the callers of others take their results. */
const MAX_READS_AT_ONCE = 22

type Read = { op: 'read' | 'size' | 'stat'; path: string }

interface Group {
  calls: Read[]
  answers: Array<(outcome: unknown) => void>
}

/** Sends the reads that are asked for at the same moment to the disk together. */
export class FileReader {
  readonly #folder: Folder
  #filling: Group | undefined

  constructor(folder: Folder) {
    this.#folder = folder
  }

  run<Op extends Read['op']>(op: Op, path: string): Promise<Outcome<Op>> {
    return new Promise((resolve) => {
      // A tick comes once the promise callbacks that are due have run, without a turn of the event loop.
      if (this.#filling === undefined) process.nextTick(this.#send)
      this.#filling ??= { calls: [], answers: [] }
      this.#filling.answers.push(resolve as (outcome: unknown) => void)
      if (this.#filling.calls.push({ op, path: this.#folder.at(path) }) >= MAX_READS_AT_ONCE) this.#send()
    })
  }

  readonly #send = (): void => {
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
