import { abortable, onAbort, throwIfAborted, toOptions } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  LockExistsError,
  NotOpenError,
  OperationFailedError,
} from '@stowage/interface-datastore'
import { type ArgsOf, type CallName, callNamed, type ResultOf } from './calls.js'
import { type CallRequest, type Reply, type Request, TICK } from './messages.js'
import { unknownOutcome } from './session.js'

/** Together, they bound what one process can put in the owner's memory. One larger call may go alone. */
const MAX_CALLS_IN_FLIGHT = 1024
const MAX_BYTES_IN_FLIGHT = 32 * 1024 * 1024

/** The way to the owner. */
export interface Link {
  readonly isLocal: boolean
  /** Gives the request's size, unless the link is local. Throws if it cannot be sent. */
  send(request: Request): number | undefined
}

export interface CallOptions extends AbortOptions {
  hold?: number | undefined
  onProgress?: ((progress: never) => void) | undefined
}

interface Pending {
  request: CallRequest
  onProgress: ((progress: never) => void) | undefined
  resolve(result: unknown): void
  reject(error: unknown): void
  /** Its size, while the present owner has it. */
  bytes?: number | undefined
  /** Whether any owner has been sent it. */
  wasSent?: boolean
  /** Whether its caller has been answered, by an abort or a timeout. It keeps its share of the bounds until the owner ends it. */
  isGivenUp?: boolean
  /** The `#clock` when it was made. */
  since: number
}

/** The calls that a process has under way. They outlast each owner. */
export class Caller {
  /** Names the process that a call would wait for. */
  waitsFor = 'its owner'
  readonly #path: string
  readonly #timeout: number
  readonly #queued = new Map<number, Pending>()
  readonly #sent = new Map<number, Pending>()
  #link: Link | undefined
  #hasJoined = false
  #lastId = 0
  #bytes = 0
  /** It runs while a caller waits, and so keeps the program alive. A pause of this process does not move the clock. */
  #ticker: NodeJS.Timeout | undefined
  #clock = 0
  #heardAt = 0
  #awaited = 0
  #onIdle: (() => void) | undefined
  #refusal: (() => Error) | undefined

  constructor(path: string, timeout: number) {
    this.#path = path
    this.#timeout = timeout
  }

  nextId(): number {
    return ++this.#lastId
  }

  /** `given` has the options that the owner is to check and apply, beside those of `CallOptions`. */
  async call<Name extends CallName>(
    name: Name,
    args: ArgsOf<Name>,
    given?: CallOptions,
  ): Promise<ResultOf<Name>> {
    const { signal } = toOptions(given)
    if (this.#refusal !== undefined) throw this.#refusal()
    throwIfAborted(signal)
    const { signal: _, hold, onProgress, ...options } = given ?? {}
    const id = this.nextId()
    const request: CallRequest = { type: 'call', id, name, args, options }
    if (hold !== undefined) request.hold = hold
    if (signal !== undefined) request.canAbort = true
    if (onProgress !== undefined) request.hasProgress = true

    if (this.#awaited++ === 0) this.#ticker = (this.#ticker ?? setInterval(() => this.#tick(), TICK)).ref()
    const result = new Promise((resolve, reject) => {
      this.#queued.set(id, { request, onProgress, resolve, reject, since: this.#clock })
    })
    const unsubscribe = onAbort(signal, () => this.#giveUp(id))
    this.#sendQueued()
    try {
      return (await abortable(result, signal)) as ResultOf<Name>
    } finally {
      unsubscribe()
      if (--this.#awaited === 0) {
        this.#ticker?.unref()
        this.#onIdle?.()
      }
    }
  }

  /** For what `attach` tells each new owner anyway. */
  notify(request: Request): void {
    this.#link?.send(request)
  }

  /** Tells a new owner what it has to know before it lets new calls begin, and then sends those. */
  attach(link: Link, holds: Iterable<Request>): void {
    this.#link = link
    this.#hasJoined = true
    for (const request of holds) link.send(request)
    for (const pending of [...this.#queued.values()])
      if (pending.request.begunIn !== undefined) this.#send(pending, link)
    link.send({ type: 'ready' })
    this.#sendQueued()
  }

  /** `hasReadAll` tells whether every reply that the owner has sent was read. If not, any change may have been begun. */
  detach(hasReadAll: boolean): void {
    const unanswered = [...this.#sent.values(), ...this.#queued.values()].filter(
      ({ isGivenUp }) => !isGivenUp,
    )
    for (const { request } of this.#sent.values())
      if (!hasReadAll && callNamed(request.name).subjects !== undefined) request.begunIn = 'unknown'
    this.#link = undefined
    this.#bytes = 0
    this.#heardAt = this.#clock
    this.#sent.clear()
    this.#queued.clear()
    for (const pending of unanswered.sort((a, b) => a.request.id - b.request.id))
      this.#queued.set(pending.request.id, pending)
  }

  receive(reply: Reply): void {
    this.#heardAt = this.#clock
    const pending = 'id' in reply ? this.#sent.get(reply.id) : undefined
    if (pending === undefined) return
    if (reply.type === 'begun') pending.request.begunIn = reply.epoch
    else if (reply.type === 'progress') this.#report(pending, reply.progress)
    else {
      this.#sent.delete(pending.request.id)
      this.#bytes -= pending.bytes ?? 0
      if (reply.type === 'result') pending.resolve(reply.result)
      else if (reply.type === 'error') pending.reject(reply.error)
      this.#sendQueued()
    }
  }

  /** Refuses new calls, ends those of loops and turns, and waits for the others. */
  async close(refusal: () => Error): Promise<void> {
    this.#refusal ??= refusal
    for (const { request } of this.#all())
      if (callNamed(request.name).canWait)
        this.#giveUp(request.id, new NotOpenError(`The call cannot go on: repo ${this.#path} was closed.`))
    if (this.#awaited > 0) await new Promise<void>((resolve) => (this.#onIdle = resolve))
    clearInterval(this.#ticker)
  }

  /** For a process that can no longer take part. */
  fail(refusal: () => Error): void {
    this.#refusal = refusal
    for (const pending of this.#all())
      this.#giveUp(pending.request.id, this.#outcomeOf(pending, 'this process has lost the repo', refusal))
  }

  #all(): Pending[] {
    return [...this.#sent.values(), ...this.#queued.values()]
  }

  #sendQueued(): void {
    for (const pending of this.#queued.values()) {
      const link = this.#link
      if (link === undefined) return
      if (!link.isLocal && (this.#sent.size >= MAX_CALLS_IN_FLIGHT || this.#bytes >= MAX_BYTES_IN_FLIGHT))
        return
      this.#send(pending, link)
    }
  }

  #send(pending: Pending, link: Link): void {
    const { id } = pending.request
    this.#queued.delete(id)
    this.#sent.set(id, pending)
    try {
      pending.bytes = link.send(pending.request) ?? 0
      pending.wasSent = true
      this.#bytes += pending.bytes
    } catch (error) {
      this.#sent.delete(id)
      pending.reject(error)
    }
  }

  #report(pending: Pending, progress: unknown): void {
    try {
      if (!pending.isGivenUp) pending.onProgress?.(progress as never)
    } catch (error) {
      this.#giveUp(pending.request.id, error)
    }
  }

  /** Without an error, the caller's own signal rejects the call. */
  #giveUp(id: number, error?: unknown): void {
    const pending = this.#sent.get(id) ?? this.#queued.get(id)
    if (pending === undefined || pending.isGivenUp) return
    pending.isGivenUp = true
    if (!this.#queued.delete(id)) this.notify({ type: 'abort', id })
    if (error !== undefined) pending.reject(error)
  }

  #tick(): void {
    this.#clock += TICK
    if (this.#link?.isLocal) this.#heardAt = this.#clock
    if (this.#clock - this.#heardAt <= this.#timeout) return
    const reason = `${this.waitsFor} has given no sign of life for ${this.#timeout / 1000} seconds`
    const notDone = (): Error =>
      new (this.#hasJoined ? OperationFailedError : LockExistsError)(
        `Cannot use shared repo ${this.#path}: ${reason}. Resume or end that process, and try again.`,
      )
    for (const pending of this.#all())
      if (this.#clock - pending.since > this.#timeout)
        this.#giveUp(pending.request.id, this.#outcomeOf(pending, reason, notDone))
  }

  #outcomeOf({ request, wasSent }: Pending, reason: string, notDone: () => Error): Error {
    const { subjects, follows } = callNamed(request.name)
    return wasSent && (subjects ?? follows) ? unknownOutcome(this.#path, reason) : notDone()
  }
}
