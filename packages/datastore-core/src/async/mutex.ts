/** Runs tasks one at a time, in call order. */
export class Mutex {
  #tail: Promise<unknown> = Promise.resolve()

  run<T>(task: () => Promise<T>): Promise<T> {
    const result = this.#tail.then(task)
    // The caller gets the failure through `result`. The next task only needs to know that this one has ended.
    this.#tail = result.catch(() => {})
    return result
  }
}
