import { setTimeout as sleep } from 'node:timers/promises'
import type { BaseDatastore } from '@stowage/datastore-core'
import { quote } from '@stowage/datastore-core/internal'
import { ConflictError, NotFoundError, supports } from '@stowage/interface-datastore'
import type { PinSet } from '../state/pin-set.js'
import { decode, encode, HEARTBEATS, keyIn, PEERS, update } from '../state/records.js'
import type { Heartbeat, Member, Roster } from '../state/roster.js'
import type { Storage } from '../storage/storage.js'
import { VERSION } from '../version.js'
import { PROTOCOL } from './proofs.js'

const HEARTBEATS_PER_TIMEOUT = 4
const DRAIN_PAUSE = 250
const LAST_HEARTBEAT_TIMEOUT = 1000

interface Parts {
  id: string
  store: BaseDatastore
  pinSet: PinSet
  roster: Roster
  storage: Storage
  peerTimeout: number
  countPins(): number
}

/** Joins and leaves the cluster for one peer, and sends that peer's heartbeats. */
export class Membership {
  readonly #parts: Parts
  #last: Heartbeat | undefined
  #own: Member | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Whether its storage and the shared store have both answered lately. */
  get isHealthy(): boolean {
    return this.#last !== undefined && Date.now() < this.#last.lapsesAt
  }

  /** Publishes this peer's record. If the peer was leaving when it stopped, it is still leaving. */
  async join(details: Pick<Member, 'name' | 'url'>, signal: AbortSignal): Promise<void> {
    const { id, store, storage } = this.#parts
    const ipfs = await storage.identity()
    for await (const { value } of store.query({ under: PEERS }, { signal })) {
      const other = decode<Member>(value)
      if (
        other.id !== id &&
        other.ipfs.id === ipfs.id &&
        (await store.has(keyIn(HEARTBEATS, other.id), { signal }))
      )
        throw new ConflictError(
          `Peer ${quote(other.name)} already uses this Kubo. Give each peer a daemon of its own.`,
        )
    }
    this.#own = { ...details, id, ipfs }
    await this.#beat(signal)
    await update<Member>(store, keyIn(PEERS, id), (known) => ({ ...known, ...(this.#own as Member) }), {
      signal,
    })
  }

  /** A peer whose storage fails sends no heartbeat, and so counts as lost. */
  async sendHeartbeats(signal: AbortSignal): Promise<never> {
    for (;;) {
      await sleep(this.#parts.peerTimeout / HEARTBEATS_PER_TIMEOUT, undefined, { signal })
      await this.#beat(signal)
    }
  }

  /**
   * For a peer that is stopping. It gets no new pins, and keeps its old ones if it is back before its heartbeat
   * expires.
   */
  async pause(): Promise<void> {
    if (this.#last === undefined || !this.isHealthy) return
    // If this fails, the earlier heartbeat expires.
    await Promise.allSettled([
      this.#send({ ...this.#last, accepts: false }, AbortSignal.timeout(LAST_HEARTBEAT_TIMEOUT)),
    ])
  }

  /** Resolves when this peer has been removed and has handed all its pins over. */
  async awaitDeparture(signal: AbortSignal): Promise<void> {
    const { id, store, roster, pinSet, countPins } = this.#parts
    for (; ; await sleep(DRAIN_PAUSE, undefined, { signal })) {
      if (roster.isStaying(id) || (roster.members.has(id) && countPins() > 0)) continue
      await pinSet.assertIntact({ signal })
      if (countPins() === 0) return await store.delete(keyIn(PEERS, id), { signal })
      // The leader deleted this peer's record while it was silent. It rejoins as leaving, since it may have the only
      // copy of a pin.
      await update<Member>(
        store,
        keyIn(PEERS, id),
        (known) => known ?? { ...(this.#own as Member), isLeaving: true },
        { signal },
      )
    }
  }

  /** Takes an id or a name. */
  find(peer: string): Member | undefined {
    const found = this.#parts.roster.staying.filter(({ id, name }) => id === peer || name === peer)
    if (found.length > 1)
      throw new ConflictError(`Several peers are named ${quote(peer)}. Give the id of one.`)
    return found[0]
  }

  async remove(peer: string): Promise<void> {
    const { store, roster } = this.#parts
    const member = this.find(peer)
    if (member === undefined) throw new NotFoundError(`There is no peer ${quote(peer)} in the cluster.`)
    if (!roster.live.some(({ id }) => id !== member.id))
      throw new ConflictError(`No other peer is running that could take the pins of ${quote(member.name)}.`)
    const marked = await update<Member>(
      store,
      keyIn(PEERS, member.id),
      (known) => known && { ...known, isLeaving: true },
    )
    if (marked !== undefined && roster.members.has(member.id)) roster.members.set(member.id, marked)
  }

  async #beat(signal: AbortSignal): Promise<void> {
    const { storage, countPins } = this.#parts
    const { free, max } = await storage.space({ signal })
    // Without a limit, a repo tells Infinity and Kubo 2⁶⁴ - 1.
    const capacity = Number.isSafeInteger(max) ? max : undefined
    await this.#send({ freeSpace: Math.max(0, free), capacity, pins: countPins(), accepts: free > 0 }, signal)
  }

  async #send(figures: Omit<Heartbeat, 'sentAt' | 'lapsesAt'>, signal: AbortSignal): Promise<void> {
    const { id, store, peerTimeout } = this.#parts
    const heartbeat = {
      ...figures,
      protocol: PROTOCOL,
      version: VERSION,
      sentAt: Date.now(),
      lapsesAt: Date.now() + peerTimeout,
    }
    const [key, value] = [keyIn(HEARTBEATS, id), encode(heartbeat)]
    await (supports(store, 'expiry')
      ? store.putWithTtl(key, value, peerTimeout, { signal })
      : store.put(key, value, { signal }))
    this.#last = heartbeat
  }
}
