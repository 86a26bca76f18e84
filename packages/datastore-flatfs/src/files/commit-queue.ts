import { type Attempt, attemptAt, type FileWrite } from './atomic-write.js'

/** While one group waits for a flush, the others are written, and then share the next flush. */
export const GROUPS_AT_ONCE = 7
const MAX_GROUP_FILES = 256
const MAX_GROUP_BYTES = 10 * 1024 * 1024

/** A group of writes, or a task that runs alone. */
interface Step {
  writes: Attempt[] | undefined
  bytes: number
  begin(): void
  result: Promise<unknown>
}

/** How full a group is, by files or by bytes. 1 is full. */
const fullness = ({ writes = [], bytes }: Step): number =>
  Math.max(writes.length / MAX_GROUP_FILES, bytes / MAX_GROUP_BYTES)

/**
 * Commits writes in groups. Those that arrive during a commit, from whichever calls, form the next group and
 * share its trips and flushes. A group that is half full has little to gain by waiting, and begins at once.
 */
export class CommitQueue {
  readonly #commit: (writes: Attempt[]) => Promise<void>
  readonly #waiting: Step[] = []
  readonly #running = new Set<Step>()

  constructor(commit: (writes: Attempt[]) => Promise<void>) {
    this.#commit = commit
  }

  /** Rejects only for its own writes. No two writes in the queue may be to one file. */
  async write(writes: readonly FileWrite[]): Promise<void> {
    const attempts = writes.map(attemptAt)
    const commits = new Set(attempts.map((attempt) => this.#join(attempt)))
    process.nextTick(this.#advance)
    for (const result of await Promise.allSettled(commits))
      if (result.status === 'rejected') throw result.reason
    for (const { error } of attempts) if (error !== undefined) throw error
  }

  /** Runs a task by itself, after every write that is already queued. */
  exclusive<T>(task: () => Promise<T>): Promise<T> {
    const { result } = this.#add(undefined, task)
    this.#advance()
    return result as Promise<T>
  }

  #join(write: Attempt): Promise<unknown> {
    let group = this.#waiting.at(-1)
    if (group?.writes === undefined || fullness(group) >= 1) {
      const writes: Attempt[] = []
      group = this.#add(writes, () => this.#commit(writes))
    }
    group.writes?.push(write)
    group.bytes += write.bytes?.length ?? 0
    return group.result
  }

  #add(writes: Attempt[] | undefined, work: () => Promise<unknown>): Step {
    let begin = (): void => {}
    const turn = new Promise<void>((resolve) => {
      begin = resolve
    })
    const result = turn.then(work).finally(() => {
      this.#running.delete(step)
      // Callers that write again as soon as they hear of this commit are in time for the next group.
      process.nextTick(this.#advance)
    })
    const step: Step = { writes, bytes: 0, begin, result }
    this.#waiting.push(step)
    return step
  }

  readonly #advance = (): void => {
    for (let step = this.#waiting[0]; step !== undefined && this.#mayBegin(step); step = this.#waiting[0]) {
      this.#waiting.shift()
      this.#running.add(step)
      step.begin()
    }
  }

  #mayBegin(step: Step): boolean {
    const [first] = this.#running
    if (first === undefined) return true
    return first.writes !== undefined && this.#running.size < GROUPS_AT_ONCE && fullness(step) >= 0.5
  }
}
