import { abortable, diagnosisOf, Mutex, withLinkedSignal } from '@stowage/datastore-core/internal'
import { type AbortOptions, UnknownOutcomeError } from '@stowage/interface-datastore'
import type { LocalRepo } from '../lifecycle/local-repo.js'
import type { Hold } from '../retention/hold.js'
import { type Call, type Context, callNamed, type LoopName } from './calls.js'
import type { ChangeOrder } from './change-order.js'
import { Loops } from './loops.js'
import type { CallRequest, Reply, Request } from './messages.js'
import type { Turns } from './turns.js'

const BULKY_CALLS_AT_ONCE = 16

/** What a session needs of the owner. */
export interface Host {
  readonly path: string
  readonly repo: LocalRepo
  readonly order: ChangeOrder
  readonly turns: Turns
  readonly closing: AbortSignal
  readonly epoch: string
  /** Keeps new calls, in order, until the changes that were in doubt have been repeated. */
  afterRecovery(start: () => void): void
  mayRepeat(epoch: string): boolean
  track(call: Promise<void>): void
}

/** The way to one process. */
export interface Replies {
  /** Whether the process is the owner itself, whose calls cannot outlive it. */
  readonly isLocal: boolean
  /** Resolves to `true` once the process can read the reply whatever becomes of the owner, and to `false` if it has been lost. */
  send(reply: Reply): Promise<boolean>
  /** Leaves the reply out if earlier ones are still waiting. */
  offer(reply: Reply): void
}

export function unknownOutcome(repo: string, reason: string, cause?: unknown): UnknownOutcomeError {
  return new UnknownOutcomeError(
    `A change to shared repo ${repo} may or may not have been applied: ${reason}. It is never applied twice. Read what it was to change, to find out.`,
    cause === undefined ? {} : { cause },
  )
}

/** What the owner does for one process, and keeps for it. */
export class Session implements Context {
  readonly repo: LocalRepo
  readonly loops: Loops
  /** Whether the process has told all of its holds. */
  isReady = false
  /** The ids of the changes that the process has been told of as begun, but not of their end. */
  readonly openChanges = new Set<number>()

  readonly #host: Host
  readonly #replies: Replies
  readonly #holds = new Map<number, Hold>()
  readonly #onRelease = new Map<Hold, Array<() => void>>()
  readonly #aborts = new Map<number, AbortController>()
  readonly #bulky = Array.from({ length: BULKY_CALLS_AT_ONCE }, () => new Mutex())
  #isEnded = false

  constructor(host: Host, replies: Replies) {
    this.repo = host.repo
    this.loops = new Loops(host.repo)
    this.#host = host
    this.#replies = replies
  }

  /** A closing owner still takes note of holds, since the deletes that it has begun wait for them. */
  receive(request: Request): void {
    if (this.#isEnded || !this.repo.isOpen || (request.type === 'call' && this.#host.closing.aborted)) return
    if (request.type === 'call') this.#admit(request)
    else if (request.type === 'abort') this.#aborts.get(request.id)?.abort()
    else if (request.type === 'release') this.#release(request.hold)
    else if (request.type === 'ready') this.isReady = true
    else {
      const hold = this.#holds.get(request.hold) ?? this.repo.hold()
      this.#holds.set(request.hold, hold)
      // These blocks have been held all along, so no delete of one is under way.
      for (const cid of request.blocks) void hold.add(cid)
      for (const cid of request.dags) hold.retain(cid)
    }
  }

  /** Calls that have not begun never will. */
  end(): void {
    this.#isEnded = true
    this.isReady = false
    for (const hold of [...this.#holds.keys()]) this.#release(hold)
    this.#host.track(this.loops.endAll())
  }

  tellBegun(id: number): Promise<boolean> {
    return this.#replies.send({ type: 'begun', id, epoch: this.#host.epoch })
  }

  next(loop: number, name: LoopName, options: AbortOptions): Promise<unknown[] | undefined> {
    return this.loops.next(loop, name, options)
  }

  endLoop(loop: number): Promise<void> {
    return this.loops.end(loop)
  }

  async takeTurn(name: string, { hold, signal }: AbortOptions & { hold?: Hold }): Promise<void> {
    if (hold === undefined) return
    const released = new Promise<void>((resolve) =>
      this.#onRelease.set(hold, [...(this.#onRelease.get(hold) ?? []), resolve]),
    )
    await abortable(this.#host.turns.take(name, released), signal)
  }

  #release(id: number): void {
    const hold = this.#holds.get(id)
    if (hold === undefined) return
    hold.release()
    for (const react of this.#onRelease.get(hold) ?? []) react()
    this.#holds.delete(id)
    this.#onRelease.delete(hold)
  }

  #admit(request: CallRequest): void {
    const host = this.#host
    const { id, begunIn, canAbort } = request
    if (begunIn !== undefined && !host.mayRepeat(begunIn)) {
      const reason = 'the owner was lost meanwhile, and other changes have followed since'
      this.#replies.send({ type: 'error', id, error: unknownOutcome(host.path, reason) })
      return
    }
    if (canAbort) this.#aborts.set(id, new AbortController())
    this.#holdRoots(request)
    const end = (): void => {
      this.#aborts.delete(id)
      this.#release(id)
    }
    const start = (): void => host.track(this.#inOrder(request).finally(end))
    if (begunIn === undefined) host.afterRecovery(start)
    else start()
  }

  /** Calls and holds are numbered from one counter, so this hold can have the number of its call. */
  #holdRoots({ id, name, args }: CallRequest): void {
    const dags = callNamed(name).roots?.(args)
    if (dags !== undefined) this.receive({ type: 'hold', hold: id, blocks: [], dags })
  }

  #inOrder(request: CallRequest): Promise<void> {
    const { order } = this.#host
    const call = callNamed(request.name)
    const answer = (): Promise<void> => this.#answer(call, request)
    if (call.subjects !== undefined) return order.change(call.subjects(request.args), answer)
    if (call.follows !== undefined && order.hasBlockDeletes)
      return order.after(call.follows(request.args), answer)
    if (call.isBulky && !this.#replies.isLocal)
      return (this.#bulky[request.id % BULKY_CALLS_AT_ONCE] as Mutex).run(answer)
    return answer()
  }

  /** A change keeps its place in the order until its process can read how it has ended. */
  async #answer(call: Call, request: CallRequest): Promise<void> {
    const { closing } = this.#host
    const { id, args, begunIn } = request
    // The process makes a call that has got no answer again, with the next owner.
    if (this.#isEnded || (closing.aborted && begunIn === undefined)) return
    const attempt = async (signal: AbortSignal | undefined): Promise<Reply | undefined> => {
      const options = this.#optionsOf(request, signal)
      if (call.subjects !== undefined && !this.#replies.isLocal) {
        const isBegun =
          begunIn !== undefined || call.applies === undefined || (await call.applies(this, args, options))
        if (isBegun) this.openChanges.add(id)
        const mustTell = isBegun && begunIn === undefined
        if (mustTell && !(await this.tellBegun(id))) return undefined
      }
      const step = (begunIn !== undefined && call.repeat) || call.run
      const result = step(this, args, options)
      // A change that has begun protects its blocks itself, at less cost to deletes.
      this.#release(id)
      return { type: 'result', id, result: await result }
    }
    const own = this.#aborts.get(id)?.signal
    const reply = await (call.canWait ? withLinkedSignal([own, closing], attempt) : attempt(own)).catch(
      (error): Reply | undefined =>
        call.canWait && closing.aborted ? undefined : this.#failure(request, error),
    )
    if (reply !== undefined) await this.#replies.send(reply)
    this.openChanges.delete(id)
  }

  /** The first attempt at a change may have succeeded where the second has not. */
  #failure({ id, begunIn }: CallRequest, cause: unknown): Reply {
    if (begunIn === undefined) return { type: 'error', id, error: cause }
    const reason = `the owner was lost meanwhile, and the next one could not complete it (${diagnosisOf(cause).problem.replace(/\.$/, '')})`
    return { type: 'error', id, error: unknownOutcome(this.#host.path, reason, cause) }
  }

  #optionsOf({ id, options, hold, hasProgress }: CallRequest, signal: AbortSignal | undefined): object {
    return {
      ...options,
      ...(signal && { signal }),
      ...(hold !== undefined && { hold: this.#holds.get(hold) }),
      ...(hasProgress && {
        onProgress: (progress: unknown) => this.#replies.offer({ type: 'progress', id, progress }),
      }),
    }
  }
}
