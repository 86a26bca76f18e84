import type { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { hasCode, throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, OperationFailedError, supports } from '@stowage/interface-datastore'
import { LocalRepo } from '../lifecycle/local-repo.js'
import { locationOf, type Settings } from '../lifecycle/options.js'
import { STORE_NAMES } from '../lifecycle/repo-calls.js'
import type { HeldLock } from '../lock/repo-lock.js'
import { describeMember } from '../lock/socket-names.js'
import { ChangeOrder } from './change-order.js'
import { type Reply, type Request, type Stores, TICK } from './messages.js'
import { ReplySocket } from './reply-socket.js'
import { type Host, type Replies, Session } from './session.js'
import { CannotShare } from './shared-lock.js'
import { NO_SOCKETS, type Sockets } from './socket-folder.js'
import { Turns } from './turns.js'

/** How long new calls wait for the processes that have not rejoined. */
const MAX_RECOVERY = 2000
/** The kernel frees the locks of a dying process one by one, so a store's own lock can outlast the owner's. */
const MAX_WAIT_FOR_STORES = 2000
const POLL_DELAY = 5
/** A loop is ended after this many timeouts without a request. */
const IDLE_TIMEOUTS = 4

/** A repo with the stores of its spec and durable writes, under a lock that someone else takes and frees. */
export function repoUnder(lock: HeldLock, path: string, settings: Settings): LocalRepo {
  const lent = { signal: lock.signal, isHeld: lock.isHeld, close() {} }
  return new LocalRepo(
    locationOf(path, { lock: { lock: async () => lent, locked: async () => true } }, settings.isTakeover),
    settings,
  )
}

/**
 * Has the repo open for all of its processes, and runs their calls.
 *
 * A change takes effect once, even if the owner is killed. Changes to one subject run one at a time, and each is begun only
 * when its process can read that it is, and the next only when that process can read how it ended. So of a subject's changes,
 * at most the last is in doubt. The next owner repeats those before any new call, when nobody can tell a repeat from a first
 * attempt. The *epoch* is replaced as soon as other changes may follow one that is in doubt, and that one is then not repeated.
 */
export class Owner implements Host {
  readonly path: string
  readonly repo: LocalRepo
  readonly order = new ChangeOrder()
  readonly turns = new Turns()
  epoch = ''

  readonly #folder: Sockets
  readonly #timeout: number
  readonly #closing = new AbortController()
  readonly #sessions = new Map<string, Session>()
  readonly #sockets = new Map<string, ReplySocket>()
  readonly #running = new Set<Promise<unknown>>()
  readonly #ticker = setInterval(() => this.#tick(), TICK).unref()
  /** The new calls that wait for the processes to rejoin. It is `undefined` once they need not. */
  #waiting: Array<() => void> | undefined = []
  #earlierEpoch: string | undefined
  #onOpened!: (stores: Stores) => void
  readonly #opened = new Promise<Stores>((resolve) => {
    this.#onOpened = resolve
  })

  constructor(path: string, settings: Settings, folder: Sockets, lock: HeldLock) {
    this.path = path
    this.repo = repoUnder(lock, path, { ...settings, holdsKnown: (options) => this.#holdsKnown(options) })
    this.#folder = folder
    this.#timeout = settings.shared?.timeout as number
  }

  get closing(): AbortSignal {
    return this.#closing.signal
  }

  /** `onOpen` is to join the owner's own process. */
  async open(onOpen: (stores: Stores) => void): Promise<void> {
    this.#earlierEpoch = await this.#folder.epoch()
    await this.#openRepo()
    const { leaves } = this.repo.opening().stores
    if (this.#folder !== NO_SOCKETS && [...leaves.values()].some((leaf) => !('path' in leaf)))
      throw new CannotShare('its spec has a store in memory')
    const stores = this.#traits()
    onOpen(stores)
    this.#onOpened(stores)
  }

  /** Lets new calls begin once every process has rejoined, or has had its time. After an abort, the next owner does that. */
  async recover(signal: AbortSignal): Promise<void> {
    await this.#waitForAll(MAX_RECOVERY, signal).catch((error) => signal.aborted || Promise.reject(error))
    if (signal.aborted) return
    this.#renewEpoch()
    for (const start of this.#waiting ?? []) start()
    this.#waiting = undefined
  }

  /** Lets the calls that have begun end. The processes keep their connections until `dismiss`, so that none looks for an owner in vain. */
  async close(): Promise<void> {
    this.#closing.abort()
    for (const { loops } of this.#sessions.values()) this.track(loops.endAll())
    while (this.#running.size > 0) await Promise.allSettled(this.#running)
    await this.repo.close()
  }

  dismiss(): void {
    clearInterval(this.#ticker)
    for (const socket of this.#sockets.values()) socket.destroy()
  }

  /** Gives the function that takes the requests of the owner's own process. */
  joinLocally(member: string, receive: (reply: Reply) => void): (request: Request) => undefined {
    const session = this.#join(member, {
      isLocal: true,
      offer: receive,
      async send(reply) {
        receive(reply)
        return true
      },
    })
    return (request) => void session.receive(request)
  }

  /** The process gets signs of life from now on, and is welcomed once the stores are open. */
  acceptReplies(member: string, socket: Socket): void {
    this.#sockets.get(member)?.destroy()
    const replies = new ReplySocket(socket, () => this.#leave(member))
    this.#sockets.set(member, replies)
    void this.#opened.then((stores) => replies.send({ type: 'welcome', stores }))
  }

  /** Gives the function that takes the requests that arrive on the socket, unless the process has not been welcomed. */
  acceptRequests(member: string, socket: Socket): ((request: Request) => void) | undefined {
    const replies = this.#sockets.get(member)
    if (replies === undefined || !this.repo.isOpen || this.#sessions.has(member)) return undefined
    replies.endWith(socket)
    const session = this.#join(member, replies)
    return (request) => session.receive(request)
  }

  afterRecovery(start: () => void): void {
    if (this.#waiting === undefined) start()
    else this.#waiting.push(start)
  }

  mayRepeat(epoch: string): boolean {
    return this.#waiting !== undefined && epoch === this.#earlierEpoch
  }

  track(call: Promise<void>): void {
    const end = (): void => void this.#running.delete(call)
    this.#running.add(call)
    call.then(end, end)
  }

  #join(member: string, replies: Replies): Session {
    const session = new Session(this, replies)
    this.#sessions.set(member, session)
    return session
  }

  /** Its holds end. If it lives, `#holdsKnown` stands in for them until it is back. */
  #leave(member: string): void {
    const session = this.#sessions.get(member)
    this.#sockets.delete(member)
    this.#sessions.delete(member)
    if (session !== undefined && session.openChanges.size > 0) this.#renewEpoch()
    session?.end()
  }

  /** No other change can follow one that is still under way, so those move to the new epoch. */
  #renewEpoch(): void {
    this.epoch = this.#folder.newEpoch()
    for (const session of this.#sessions.values())
      for (const id of session.openChanges) void session.tellBegun(id)
  }

  async #openRepo(): Promise<void> {
    for (const until = Date.now() + MAX_WAIT_FOR_STORES; ; await sleep(10 * POLL_DELAY)) {
      try {
        return await this.repo.open()
      } catch (error) {
        if (!hasCode((error as Error).cause, 'LEVEL_LOCKED', 'PACK_LOCKED') || Date.now() > until) throw error
      }
    }
  }

  async #holdsKnown({ signal }: AbortOptions): Promise<void> {
    const [absent] = await this.#waitForAll(this.#timeout, signal)
    if (absent === undefined) return
    throw new OperationFailedError(
      `No block was removed from repo ${this.path}, because ${describeMember(absent)} has it open and has not told what it holds within ${this.#timeout / 1000} seconds. Resume or end that process, and try again.`,
    )
  }

  /** Resolves to the processes that live, and have not told their holds in time. */
  async #waitForAll(time: number, signal: AbortSignal | undefined): Promise<string[]> {
    // Time is counted in steps, so that a pause of this process itself blames no other.
    for (let waited = 0; ; waited += POLL_DELAY) {
      throwIfAborted(signal)
      const isAbsent = (member: string): boolean => this.#sessions.get(member)?.isReady !== true
      const { alive, ended } = await this.#folder.members(isAbsent)
      await Promise.all(ended.map((member) => this.#folder.remove(member)))
      const absent = alive.filter(isAbsent)
      if (absent.length === 0 || waited >= time) return absent
      await sleep(POLL_DELAY)
    }
  }

  #tick(): void {
    for (const [member, socket] of this.#sockets) {
      // Half, so that a change that waits for this process is not blamed on the owner.
      socket.tick(this.#timeout / 2)
      this.#sessions.get(member)?.loops.endIdle(TICK, IDLE_TIMEOUTS * this.#timeout)
    }
  }

  #traits(): Stores {
    const traits = STORE_NAMES.map((name) => {
      const store = this.repo.store(name)
      const { abilities = {}, keyShape = {} } = store
      const writeProfile = supports(store, 'writeProfile') ? store.writeProfile() : undefined
      const storageFolders = supports(store, 'storageFolders') ? store.storageFolders() : undefined
      return [name, { abilities, keyShape, writeProfile, storageFolders }]
    })
    return Object.fromEntries(traits)
  }
}
