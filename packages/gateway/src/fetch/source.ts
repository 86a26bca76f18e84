import { abortable } from '@stowage/datastore-core/internal'
import type { SourceReport } from './errors.js'
import { Exchange, type Format, SourceFault, type Target } from './exchange.js'
import type { Address, Settings } from './options.js'

/** A source is given up once its setbacks in a row add up to the limit: 6 busy answers or lost connections, or 2 stalls. */
const SETBACKS = { busy: 1, cut: 1, stalled: 3 }
const MAX_SETBACKS = 6
const FIRST_PAUSE = 250
const MAX_RETRY_AFTER = 60_000
/** In a row. A few are no reason to give up a source: a backup with some damaged blocks still has the others. */
const MAX_WRONG_BLOCKS = 32
const MAX_FAILED_CARS = 3
const MAX_PROBLEMS = 8

/** One gateway, and what a call has learned about it. */
export class Source {
  isGivenUp = false
  /** Whether it has answered 401 or 403. */
  hasRefused = false
  /** No request begins before this time. */
  pausedUntil = 0
  /** The table's entries whose CAR it is not asked for again. */
  readonly spentCars = new Set<number>()

  readonly #address: Address
  readonly #problems = new Map<string, number>()
  #likelyCause: string | undefined
  #blocks = 0
  #hasCars = true
  #failedCars = 0
  #wrongBlocks = 0
  #setbacks = 0
  #lastSetbackAt = -1

  constructor(address: Address) {
    this.#address = address
  }

  get url(): string {
    return this.#address.url
  }

  mayHaveCar(entry: number): boolean {
    return !this.isGivenUp && this.#hasCars && !this.spentCars.has(entry)
  }

  /** Waits out a pause, asks, and has `read` take the answer. Resolves to the source's fault, if there was one. */
  async request(
    target: Target,
    format: Format,
    settings: Settings,
    read: (exchange: Exchange) => Promise<void>,
  ): Promise<SourceFault | undefined> {
    while (!this.isGivenUp && performance.now() < this.pausedUntil)
      await sleep(this.pausedUntil - performance.now(), settings.signal)
    if (this.isGivenUp) return new SourceFault('busy', 'was given up')
    const began = performance.now()
    const exchange = new Exchange(this.#address, settings)
    try {
      await exchange.ask(target, format)
      await read(exchange)
      return undefined
    } catch (error) {
      if (!(error instanceof SourceFault)) throw error
      this.#noteFault(error, format, began)
      return error
    } finally {
      exchange.close()
    }
  }

  noteBlock(format: Format): void {
    this.#blocks++
    this.#setbacks = 0
    if (format === 'car') this.#failedCars = 0
    else this.#wrongBlocks = 0
  }

  report(): SourceReport {
    const [url, blocks] = [this.url, this.#blocks]
    const deeds = Array.from(this.#problems, ([text, times]) =>
      times === 1 ? text : `${text} ${times} times`,
    )
    if (blocks > 0) deeds.unshift(`gave ${blocks} ${blocks === 1 ? 'block' : 'blocks'}`)
    // A source that has given a block has the right address, certificate and credentials.
    else if (this.#likelyCause !== undefined) deeds.push(`probably because ${this.#likelyCause}`)
    return { url, blocks, summary: `${this.#address.name} ${deeds.join(', ') || 'was not asked'}` }
  }

  #noteFault({ kind, message, retryAfter, likelyCause }: SourceFault, format: Format, began: number): void {
    this.#note(message)
    this.#likelyCause ??= likelyCause
    this.hasRefused ||= kind === 'refuses'
    if (kind === 'redirects') this.isGivenUp = true
    else if (kind === 'noCars') this.#hasCars = false
    else if (kind === 'lacks') this.#setbacks = 0
    else if (kind === 'busy') this.#setBack(kind, began, retryAfter)
    // A gateway cuts a CAR at a block that it lacks, so only a request for one block shows that it is down.
    else if (format !== 'raw') this.#hasCars &&= kind === 'cut' || ++this.#failedCars < MAX_FAILED_CARS
    else if (kind === 'wrong' || kind === 'refuses')
      this.isGivenUp ||= ++this.#wrongBlocks >= MAX_WRONG_BLOCKS
    else this.#setBack(kind, began)
  }

  #setBack(kind: keyof typeof SETBACKS, began: number, retryAfter = 0): void {
    const now = performance.now()
    // Requests that were in flight together have met one setback.
    if (began > this.#lastSetbackAt) {
      this.#setbacks += SETBACKS[kind]
      this.#lastSetbackAt = now
    }
    const pause = retryAfter || FIRST_PAUSE * 2 ** Math.max(0, this.#setbacks - 1)
    this.pausedUntil = Math.max(this.pausedUntil, now + pause)
    if (retryAfter > MAX_RETRY_AFTER) this.#note(`asked for a wait of over ${MAX_RETRY_AFTER / 1000} s`)
    this.isGivenUp ||= retryAfter > MAX_RETRY_AFTER || this.#setbacks >= MAX_SETBACKS
  }

  #note(problem: string): void {
    const times = this.#problems.get(problem)
    if (times !== undefined || this.#problems.size < MAX_PROBLEMS)
      this.#problems.set(problem, (times ?? 0) + 1)
  }
}

async function sleep(milliseconds: number, signal: AbortSignal | undefined): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined
  const slept = new Promise((resolve) => {
    timer = setTimeout(resolve, milliseconds)
  })
  await abortable(slept, signal).finally(() => clearTimeout(timer))
}
