import { Mutex } from '../async/mutex.js'

/**
 * The items of pages, one by one. It behaves as a generator would, at a third of the promises per item.
 * Once `stop` aborts, the rest of a page is dropped, and the source of the pages throws the reason.
 */
export class PageFlattener<T> implements AsyncGenerator<T> {
  readonly #pages: AsyncGenerator<T[]>
  readonly #stop: AbortSignal
  readonly #mutex = new Mutex()
  #queuedCalls = 0
  #page: T[] = []
  #at = 0

  constructor(pages: AsyncGenerator<T[]>, stop: AbortSignal) {
    this.#pages = pages
    this.#stop = stop
  }

  next(): Promise<IteratorResult<T>> {
    if (this.#queuedCalls === 0 && this.#hasItem()) return Promise.resolve(this.#take())
    return this.#enqueue(async () => {
      while (!this.#hasItem()) {
        const page = await this.#leavePage().next()
        if (page.done) return page
        this.#page = page.value
      }
      return this.#take()
    })
  }

  return(value: unknown): Promise<IteratorResult<T>> {
    return this.#enqueue(() => this.#leavePage().return(value) as Promise<IteratorReturnResult<unknown>>)
  }

  async throw(error: unknown): Promise<never> {
    await this.return(undefined)
    throw error
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.return(undefined)
  }

  #hasItem(): boolean {
    return this.#at < this.#page.length && !this.#stop.aborted
  }

  #take(): IteratorYieldResult<T> {
    return { value: this.#page[this.#at++] as T, done: false }
  }

  #leavePage(): AsyncGenerator<T[]> {
    this.#page = []
    this.#at = 0
    return this.#pages
  }

  #enqueue<Result>(call: () => Promise<Result>): Promise<Result> {
    this.#queuedCalls++
    return this.#mutex.run(call).finally(() => this.#queuedCalls--)
  }
}
