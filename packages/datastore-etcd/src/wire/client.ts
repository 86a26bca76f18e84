import { setTimeout as sleep } from 'node:timers/promises'
import { type ClientDuplexStream, Metadata } from '@grpc/grpc-js'
import { throwIfAborted } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import pLimit from 'p-limit'
import type { Settings } from '../options.js'
import { classify, explained, failedWith, reasonOf, Unreachable, unknownOutcome } from './failures.js'
import { Member } from './member.js'
import { LOGIN, type Method } from './messages.js'

const MAX_IN_FLIGHT = 256
const MAX_PAUSE = 250
/** The first wait for a silent member, as a fraction of the timeout. It doubles once every member has been tried. */
const FIRST_ATTEMPT_FRACTION = 0.2

export interface CallOptions extends AbortOptions {
  /** The member need not have a leader. */
  local?: boolean
  /** Skips the queue of waiting calls, and gives up on a silent member after this many milliseconds. */
  urgentTimeout?: number
}

/** Sends requests to one member of the cluster, and moves on to the next when that member fails. */
export class EtcdClient {
  readonly label: string
  readonly #settings: Settings
  readonly #members: Member[]
  readonly #limit = pLimit(MAX_IN_FLIGHT)
  #current: Member
  #answeredAt = 0
  #token: Promise<string | undefined> | undefined

  constructor(settings: Settings) {
    this.label = settings.label
    this.#settings = settings
    this.#members = settings.addresses.map((address) => new Member(address, settings.secureContext))
    this.#current = this.#members[0] as Member
  }

  /** The next call connects again. */
  disconnect(): void {
    for (const member of this.#members) member.disconnect()
  }

  /** For a request that does no harm if it is carried out twice. */
  ask<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    options: CallOptions,
  ): Promise<Response> {
    return this.#queue(method, request, options, true)
  }

  /** Repeats the request only if it is known not to have been applied. An abort does not cancel one that has been sent. */
  write<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    options: CallOptions,
  ): Promise<Response> {
    return this.#queue(method, request, options, false)
  }

  /** A stream to the member that has last answered. If it fails, call `ask`, which finds a member that works. */
  async stream<Request, Response>(
    method: Method<Request, Response>,
  ): Promise<ClientDuplexStream<Request, Response>> {
    return this.#current.stream(method, metadataOf(await this.#token, false))
  }

  #queue<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    options: CallOptions,
    isRepeatable: boolean,
  ): Promise<Response> {
    const calledAt = performance.now()
    // Time in the queue counts towards the timeout only since the cluster's last answer.
    const send = () =>
      this.#send(method, request, options, isRepeatable, Math.max(calledAt, this.#answeredAt))
    return options.urgentTimeout !== undefined ? send() : this.#limit(send)
  }

  async #send<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    { signal, local = false, urgentTimeout = Infinity }: CallOptions,
    isRepeatable: boolean,
    start: number,
  ): Promise<Response> {
    const { timeout, login } = this.#settings
    const timeLeft = (): number => start + timeout - performance.now()
    let failure: unknown = new Error('earlier requests are waiting for an answer')
    for (let tries = 0; timeLeft() > 0; tries++) {
      throwIfAborted(signal)
      const member = this.#current
      const round = Math.floor(tries / this.#members.length)
      const attemptTimeout = Math.min(urgentTimeout, timeout * FIRST_ATTEMPT_FRACTION) * 2 ** round
      const soon = (): number => Date.now() + Math.min(timeLeft(), attemptTimeout)
      let token: Promise<string | undefined> | undefined
      try {
        if (!member.isConnected) await member.connect(soon())
        token = login && this.#login(member, soon())
        const metadata = metadataOf(token && (await token), local)
        throwIfAborted(signal)
        const response = await (isRepeatable
          ? member.call(method, request, metadata, soon(), signal)
          : member.call(method, request, metadata, Date.now() + Math.max(timeLeft(), timeout / 2)))
        this.#answeredAt = performance.now()
        return response
      } catch (error) {
        throwIfAborted(signal)
        const kind = classify(error)
        if (kind === 'refused' || (kind === 'login' && !login) || failedWith(error, 'answerTooLarge'))
          throw explained(error, this.label)
        if (kind !== 'login') this.#failOver(member)
        else if (this.#token === token) this.#token = undefined
        if (kind === 'unknown' && !isRepeatable) throw unknownOutcome(error, this.label)
        // Keeps the most telling failure: "no leader" over any later one, and any over an attempt that the deadline
        // cut short.
        if (tries === 0 || (timeLeft() > 0 && !failedWith(failure, 'noLeader'))) failure = error
      }
      if (round > 0) await sleep(Math.max(0, Math.min(MAX_PAUSE, 10 * 2 ** round, timeLeft())))
    }
    const outcome = isRepeatable ? '' : ', so nothing was written'
    throw new Error(`no member served it within ${timeout} ms${outcome} (${reasonOf(failure)})`, {
      cause: failure,
    })
  }

  #failOver(member: Member): void {
    if (this.#current !== member) return
    this.#current = this.#members[(this.#members.indexOf(member) + 1) % this.#members.length] as Member
  }

  #login(member: Member, deadline: number): Promise<string | undefined> {
    this.#token ??= member
      .call(
        LOGIN,
        this.#settings.login as Required<Settings>['login'],
        metadataOf(undefined, false),
        deadline,
      )
      .then(
        ({ token }) => token,
        (cause) => {
          if (failedWith(cause, 'authDisabled')) return undefined
          this.#token = undefined
          throw classify(cause) === 'refused' ? cause : new Unreachable(reasonOf(cause), { cause })
        },
      )
    return this.#token
  }
}

function metadataOf(token: string | undefined, local: boolean): Metadata {
  const metadata = new Metadata()
  // A member without a leader then refuses at once, and ends its watches, rather than leave them waiting.
  if (!local) metadata.set('hasleader', 'true')
  if (token !== undefined) metadata.set('token', token)
  return metadata
}
