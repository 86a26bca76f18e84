import type { Operation } from './database.js'

/** LevelDB copies a batch and holds all of it in memory, so a group takes no more once it is this large. */
const GROUP_BYTES = 4 * 1024 * 1024

interface Group {
  operations: Operation[]
  bytes: number
  written: Promise<void>
}

/** Writes one batch at a time. What arrives meanwhile joins the next, and shares its flush and its fate. */
export class GroupCommit {
  readonly #write: (operations: Operation[]) => Promise<void>
  #gathering: Group | undefined
  #last: Promise<void> = Promise.resolve()

  constructor(write: (operations: Operation[]) => Promise<void>) {
    this.#write = write
  }

  /** The operations of one call are never split. */
  add(operations: Operation[]): Promise<void> {
    const group = this.#gathering ?? this.#begin()
    for (const operation of operations) {
      group.operations.push(operation)
      group.bytes += operation.name.length + (operation.value?.length ?? 0)
    }
    this.#gathering = group.bytes < GROUP_BYTES ? group : undefined
    return group.written
  }

  #begin(): Group {
    const write = (): Promise<void> => {
      if (this.#gathering === group) this.#gathering = undefined
      return this.#write(group.operations)
    }
    const group: Group = { operations: [], bytes: 0, written: this.#last.then(write, write) }
    this.#last = group.written
    return group
  }
}
