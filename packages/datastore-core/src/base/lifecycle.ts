import { AbortError, type AbortOptions, NotOpenError } from '@stowage/interface-datastore'
import { abortable, onAbort, throwIfAborted } from '../async/abort.js'
import { Mutex } from '../async/mutex.js'
import { TimeSlice } from '../async/time-slice.js'
import { toOptions } from '../checks/arguments.js'
import { PageFlattener } from './page-flattener.js'

interface Hooks {
  label: string
  needsOpen: boolean
  open(): Promise<void>
  close(): Promise<void>
}

type Pages<T> = (options: AbortOptions, stop: AbortSignal) => AsyncGenerator<T[]>

const ignore = (): void => {}

/** Knows whether a store takes calls, and what it has in flight, so that `close` can wait for it. */
export class Lifecycle {
  readonly #hooks: Hooks
  readonly #loops = new Set<(error: NotOpenError) => void>()
  #accepting: boolean
  readonly #transitions = new Mutex()
  #inFlight = 0
  #onIdle: (() => void) | undefined

  constructor(hooks: Hooks) {
    this.#hooks = hooks
    this.#accepting = !hooks.needsOpen
  }

  open(): Promise<void> {
    return this.#transitions.run(async () => {
      if (this.#hooks.needsOpen && this.#accepting) return
      await this.#hooks.open()
      this.#accepting = true
    })
  }

  close(): Promise<void> {
    return this.#transitions.run(async () => {
      if (!this.#accepting) return
      this.#accepting = false
      try {
        // A paused loop may never resume, so loops are ended rather than waited for.
        for (const end of this.#loops)
          end(new NotOpenError(`The loop cannot go on: ${this.#hooks.label} was closed.`))
        while (this.#inFlight > 0) {
          await new Promise<void>((resolve) => {
            this.#onIdle = resolve
          })
        }
        await this.#hooks.close()
      } finally {
        this.#accepting = !this.#hooks.needsOpen
      }
    })
  }

  /** Throws unless a new call may begin. */
  admit(signal: AbortSignal | undefined): void {
    if (!this.#accepting)
      throw new NotOpenError(`Cannot use ${this.#hooks.label}: it is not open. Await its open() first.`)
    throwIfAborted(signal)
  }

  /** Makes `close` wait for the work. */
  track<T>(work: Promise<T>): Promise<T> {
    this.#inFlight++
    work.then(this.#settled, this.#settled)
    return work
  }

  /** Registers a loop for `close` to end. Returns a function that unregisters it. */
  endOnClose(end: (error: NotOpenError) => void): () => void {
    this.#loops.add(end)
    return () => this.#loops.delete(end)
  }

  /**
   * Yields the items of pages, and frees the pages' source when the loop is left, the signal aborts or the
   * store closes. `stop` aborts in the last two cases, for a source that waits on something outside the store.
   */
  stream<T>(given: AbortOptions | undefined, pages: Pages<T>): AsyncGenerator<T> {
    const controller = new AbortController()
    return new PageFlattener(this.#guarded(given, pages, controller), controller.signal)
  }

  async *#guarded<T>(
    given: AbortOptions | undefined,
    pages: Pages<T>,
    controller: AbortController,
  ): AsyncGenerator<T[]> {
    const options = toOptions(given)
    const { signal } = options
    this.admit(signal)
    const stop = controller.signal
    const source = pages(options, stop)
    let closed: NotOpenError | undefined

    // Close and abort can still interrupt the clean-up, which may be waiting on the caller's source.
    const release = (): Promise<unknown> =>
      this.track(source.return(undefined)).finally(() => {
        withdraw()
        unsubscribe()
      })
    const interrupt = (reason: unknown): void => {
      controller.abort(reason)
      // The loop is told why it ended; a further error in cleaning up has nobody to go to.
      release().catch(ignore)
    }
    const withdraw = this.endOnClose((error) => {
      closed = error
      interrupt(error)
    })
    const unsubscribe = onAbort(signal, () => interrupt(signal?.reason))

    try {
      for (const timeSlice = new TimeSlice(); ; await timeSlice.yieldIfDue()) {
        throwIfAborted(stop)
        const page = await abortable(this.track(source.next()), stop)
        if (page.done) return
        yield page.value
      }
    } catch (error) {
      throw closed !== undefined && error instanceof AbortError ? closed : error
    } finally {
      if (!stop.aborted) await release()
    }
  }

  readonly #settled = (): void => {
    if (--this.#inFlight === 0) this.#onIdle?.()
  }
}
