import { createHash } from 'node:crypto'
import { once } from 'node:events'
import type { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { hasCode, runAll } from '@stowage/datastore-core/internal'
import { LockExistsError } from '@stowage/interface-datastore'
import { ADDRESS_FILES } from '../files/root-files.js'
import type { Settings } from '../lifecycle/options.js'
import type { HeldLock } from '../lock/repo-lock.js'
import {
  describeMember,
  newMemberName,
  optionsOf,
  PLAIN,
  PROTOCOL,
  protocolOf,
} from '../lock/socket-names.js'
import { Caller, type Link } from './caller.js'
import { readMessages, writeMessage } from './channel.js'
import { type Hello, type Reply, type Request, type Stores, TICK } from './messages.js'
import { Owner } from './owner.js'
import { Readers } from './readers.js'
import { SharedHolds } from './shared-hold.js'
import { CannotShare, type SharedLock } from './shared-lock.js'
import type { Sockets } from './socket-folder.js'
import { encode } from './wire-format.js'

const RETRY_DELAY = 5

/** A digest of the options that only the owner can apply. */
function digestOf({ quota, autoGc, codecs, hashers }: Settings): string {
  const codes = [codecs, hashers].map((formats) => formats.map(({ code }) => code).sort())
  const options = [
    quota?.maxBytes,
    quota?.minFreeBytes,
    autoGc && true,
    ...codes.map((list) => list.join() || undefined),
  ]
  if (options.every((option) => option === undefined)) return PLAIN
  return createHash('sha256').update(JSON.stringify(options)).digest('hex').slice(0, 8)
}

/** One opening of a shared repo. It is the owner, or else connected to the owner, and finds a new one when that ends. */
export class Member {
  readonly caller: Caller
  readonly holds: SharedHolds
  readonly readers: Readers
  /** Known once it has joined. */
  stores!: Stores

  readonly #path: string
  readonly #settings: Settings
  readonly #name: string
  readonly #lock: SharedLock
  readonly #folder: Sockets
  readonly #onLoss: (cause: unknown) => void
  #stopListening: (() => Promise<void>) | undefined
  #following: Promise<void> | undefined
  #owner: Owner | undefined
  /** Ends the present time as the owner, or the present connection to it. */
  #endTerm: (() => void) | undefined
  #isLeaving = false

  private constructor(path: string, settings: Settings, lock: SharedLock, onLoss: (cause: unknown) => void) {
    const timeout = settings.shared?.timeout as number
    this.caller = new Caller(path, timeout)
    this.holds = new SharedHolds(this.caller)
    this.readers = new Readers(path, settings, timeout)
    this.#path = path
    this.#settings = settings
    this.#name = newMemberName(digestOf(settings))
    this.#lock = lock
    this.#folder = lock.sockets
    this.#onLoss = onLoss
  }

  /** `onLoss` is called if the process can no longer take part, as when it cannot open the stores in a takeover. Leaving frees the lock. */
  static async join(
    path: string,
    settings: Settings,
    lock: SharedLock,
    onLoss: (cause: unknown) => void,
  ): Promise<Member> {
    const member = new Member(path, settings, lock, onLoss)
    try {
      await member.#enter()
      return member
    } catch (error) {
      member.caller.fail(() => error as Error)
      await Promise.allSettled([member.leave(() => error as Error, [])])
      throw error
    }
  }

  /** Waits for the calls in flight. As the owner, it also waits for those that it has begun for others. */
  leave(refusal: () => Error, files: readonly string[] = ADDRESS_FILES): Promise<void> {
    // Nothing that it waits for keeps the program alive.
    const keepAlive = setInterval(() => {}, 1000)
    return runAll([
      () => this.caller.close(refusal),
      () => {
        this.#isLeaving = true
        this.#endTerm?.()
        return this.#following
      },
      () => this.readers.close(),
      () => this.#stopListening?.(),
      () => this.#folder.close(),
      () => this.#lock.release(files),
      () => clearInterval(keepAlive),
    ])
  }

  async #enter(): Promise<void> {
    this.#stopListening = await this.#folder
      .listen(this.#name, (socket) => this.#accept(socket))
      .catch((cause) => {
        throw new CannotShare(cause.message)
      })
    await this.#refuseMismatch()
    let onLoss: (cause: unknown) => void
    const lost = new Promise<never>((_, reject) => (onLoss = reject))
    this.#lock.signal?.addEventListener('abort', () => onLoss(this.#lock.signal?.reason))
    this.#following = this.#follow().catch((error) =>
      this.#isLeaving ? Promise.reject(error) : onLoss(error),
    )
    // Any call shows that an owner has taken this process in.
    await Promise.race([lost, this.caller.call('endLoop', [0])])
    onLoss = this.#onLoss
  }

  /** Each newcomer looks after its socket is there, so of two that come together, at least one sees the other. */
  async #refuseMismatch(): Promise<void> {
    const own = optionsOf(this.#name)
    const differs = (name: string): boolean =>
      protocolOf(name) !== PROTOCOL || (own !== PLAIN && optionsOf(name) !== PLAIN && optionsOf(name) !== own)
    const [other] = (await this.#folder.members(differs)).alive
    if (other === undefined) return
    const difference =
      protocolOf(other) === PROTOCOL
        ? 'other values of quota, autoGc, codecs or hashers. These apply to the whole repo: give the same ones or none, or'
        : 'a release of Stowage that cannot work together with this one. Use the same release, or'
    throw new LockExistsError(
      `Repo ${this.#path} is shared by ${describeMember(other)}, with ${difference} stop that process.`,
    )
  }

  async #follow(): Promise<void> {
    while (!this.#isLeaving) {
      if (await this.#useOwner()) continue
      const lock = await this.#tryToOwn()
      if (lock !== undefined) await this.#own(lock)
      else await sleep(RETRY_DELAY, undefined, { ref: false })
    }
  }

  /** A process without options leaves the repo to one that has some. */
  async #tryToOwn(): Promise<HeldLock | undefined> {
    const [preferred] = (await this.#folder.members((name) => this.#yieldsTo(name))).alive
    this.caller.waitsFor = preferred === undefined ? 'its new owner' : describeMember(preferred)
    return preferred === undefined ? await this.#lock.tryToOwn(this.#name) : undefined
  }

  #yieldsTo(member: string): boolean {
    return optionsOf(this.#name) === PLAIN && optionsOf(member) !== PLAIN && protocolOf(member) === PROTOCOL
  }

  async #own(lock: HeldLock): Promise<void> {
    const { caller, readers } = this
    const settings = { ...this.#settings, isTakeover: this.stores !== undefined }
    const owner = new Owner(this.#path, settings, this.#folder, lock)
    const term = new AbortController()
    const ended = once(term.signal, 'abort')
    this.#endTerm = () => term.abort()
    lock.signal?.addEventListener('abort', () => term.abort())
    // Opening the stores takes as long as it takes, as in a repo of one's own.
    const busy = setInterval(() => caller.receive({ type: 'alive' }), 100)
    const serve = async (): Promise<void> => {
      if (this.#isLeaving) return
      this.#owner = owner
      this.#folder.announceOwner(this.#name)
      await owner.open((stores) => {
        const receive = owner.joinLocally(this.#name, (reply) => caller.receive(reply))
        readers.useOwners(owner.repo)
        this.#attach(stores, { isLocal: true, send: receive })
      })
      clearInterval(busy)
      await owner.recover(term.signal)
      await ended
      if (lock.signal?.aborted) throw lock.signal.reason
      if (!this.#isLeaving) await readers.useDisk()
    }
    await runAll([
      serve,
      () => clearInterval(busy),
      () => owner.close(),
      () => lock.close(),
      () => {
        this.#owner = undefined
        owner.dismiss()
        caller.detach(true)
      },
    ])
  }

  /** Resolves to `false` if no owner has taken this process in, and otherwise when the connection has ended. */
  async #useOwner(): Promise<boolean> {
    const name = await this.#folder.owner()
    if (name === undefined || name === this.#name) return false
    this.caller.waitsFor = `${describeMember(name)}, which owns it,`
    const replies = await this.#connect(name, 'replies')
    if (replies === undefined || replies.destroyed) return false
    this.#endTerm = () => replies.destroy()
    let requests: Socket | undefined
    let joining: Promise<void> | undefined
    const join = async (stores: Stores): Promise<void> => {
      await this.readers.useDisk()
      const socket = await this.#connect(name, 'requests')
      requests = socket
      if (socket === undefined || replies.destroyed) return void replies.destroy()
      // An owner that has failed to accept this connection keeps the other open. Any other has long closed it by then.
      socket.once('close', () => setTimeout(() => replies.end(), 4 * TICK).unref())
      this.#attach(stores, { isLocal: false, send: (request) => send(socket, request) })
    }
    readMessages<Reply>(replies, (reply) => {
      this.caller.receive(reply)
      if (reply.type !== 'welcome') return
      joining = join(reply.stores)
      joining.catch(() => replies.destroy())
    })
    if (this.#isLeaving) replies.destroy()
    await Promise.allSettled([once(replies, 'close')])
    this.caller.detach(replies.readableEnded)
    await joining?.finally(() => requests?.destroy())
    return requests !== undefined
  }

  /** `undefined` if the process has ended, or is stopped and has too many connections waiting. */
  async #connect(owner: string, carries: Hello['carries']): Promise<Socket | undefined> {
    const socket = await this.#folder
      .connect(owner)
      .catch((error) => (hasCode(error, 'EAGAIN') ? undefined : Promise.reject(error)))
    if (socket !== undefined) send(socket.resume(), { member: this.#name, carries } satisfies Hello)
    return socket
  }

  #attach(stores: Stores, link: Link): void {
    this.stores = stores
    this.caller.attach(link, this.holds.asRequests())
  }

  /** A connection that says nothing only asks whether this process lives. */
  #accept(socket: Socket): void {
    let receive: ((request: Request) => void) | undefined
    let yields = false
    readMessages<Hello & Request>(socket, (message) => {
      // The process that is to take over tells its holds, for which deletes wait. It will run its calls itself.
      if (receive !== undefined) return yields && message.type === 'call' ? undefined : receive(message)
      const owner = this.#owner
      if (owner === undefined) return void socket.destroy()
      yields = this.#yieldsTo(message.member)
      if (yields) this.#endTerm?.()
      if (message.carries === 'replies') owner.acceptReplies(message.member, socket)
      else {
        receive = owner.acceptRequests(message.member, socket)
        if (receive === undefined) socket.destroy()
      }
    })
  }
}

function send(socket: Socket, message: Hello | Request): number {
  const frame = encode(message)
  writeMessage(socket, frame)
  return frame.reduce((sum, { length }) => sum + length, 0)
}
