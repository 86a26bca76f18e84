import { ConflictError } from '@stowage/interface-datastore'
import { type AllocateBy, type AllocationTerms, allocate, type Candidate, servingOf } from './allocation.js'
import { EVERYWHERE, isAllocatedTo, type Pin } from './pin.js'

export interface Member {
  id: string
  name: string
  /** Where the other peers reach it. A cluster of one has none. */
  url?: string | undefined
  ipfs: { id: string; addresses: string[] }
  /** The peer has been removed, and only serves its blocks until they are elsewhere. */
  isLeaving?: boolean
}

/** A peer's periodic report. Its record expires unless the peer sends the next in time. */
export interface Heartbeat {
  freeSpace: number
  /** The `StorageMax` of its storage, in bytes, if that has a limit. The first release does not tell it. */
  capacity?: number | undefined
  pins: number
  /** Whether it takes new pins. */
  accepts: boolean
  /** Milliseconds since 1970, by the sender's clock. */
  sentAt: number
  lapsesAt: number
  /** The version of what it speaks to other peers. The first release has none. */
  protocol?: number | undefined
  /** Of its Stowage, also from the second release on. */
  version?: string | undefined
}

/** The cluster's peers as this one last heard of them, and which of them a pin goes to. */
export class Roster {
  readonly members = new Map<string, Member>()
  readonly heartbeats = new Map<string, Heartbeat>()
  readonly #allocateBy: AllocateBy
  /** When a whole cluster starts, the first peer must not take the others for lost. */
  readonly #graceEndsAt: number
  /** Pins that have been given to a peer since its last heartbeat. */
  readonly #given = new WeakMap<Heartbeat, number>()

  constructor(allocateBy: AllocateBy, peerTimeout: number) {
    this.#allocateBy = allocateBy
    this.#graceEndsAt = performance.now() + peerTimeout
  }

  /** The members that are not leaving, sorted by name. */
  get staying(): Member[] {
    return [...this.members.values()]
      .filter(({ isLeaving }) => !isLeaving)
      .sort((a, b) => a.name.localeCompare(b.name))
  }

  get live(): Member[] {
    return this.staying.filter(({ id }) => this.heartbeats.has(id))
  }

  isStaying(id: string): boolean {
    return this.members.has(id) && !this.members.get(id)?.isLeaving
  }

  isSilent(id: string): boolean {
    return !this.heartbeats.has(id) && performance.now() > this.#graceEndsAt
  }

  /** Changes whenever `allocate` might decide otherwise for a pin that has its peers. */
  get fingerprint(): string {
    return this.staying
      .map(({ id }) => `${id} ${this.isSilent(id)} ${this.heartbeats.get(id)?.accepts}`)
      .join()
  }

  isFor(pin: Pin, id: string): boolean {
    return this.isStaying(id) && isAllocatedTo(pin, id)
  }

  /** The peers that should have a pin now. */
  holdersOf(pin: Pin): string[] {
    return pin.min === EVERYWHERE ? this.live.map(({ id }) => id) : pin.allocations
  }

  /** How many copies make a pin safe. */
  quorumOf(pin: Pin): number {
    return pin.min === EVERYWHERE ? Math.max(1, this.live.length) : pin.min
  }

  /** The peers that a pin should have. It keeps those that serve. */
  allocate(terms: AllocationTerms): string[] {
    return allocate(terms, this.#candidates(), this.#allocateBy)
  }

  /** Whether too few of these peers serve a pin with this minimum. */
  isShort(min: number, allocations: string[]): boolean {
    return allocations.filter((id) => !this.isSilent(id)).length < min
  }

  /** For a new or changed pin, which is refused unless its minimum can be met. */
  allocateNew(terms: AllocationTerms): string[] {
    const peers = this.#candidates()
    const allocations = allocate(terms, peers, this.#allocateBy, true)
    const serving = servingOf(allocations, peers).length
    if (serving >= terms.min) return allocations
    throw new ConflictError(
      `There are not enough peers to allocate the pin: it needs ${terms.min}, and ${serving} can take it. ` +
        'Start more peers, give them room, or ask for fewer copies.',
    )
  }

  noteGiven(before: string[], after: string[]): void {
    for (const id of after) {
      const heartbeat = this.heartbeats.get(id)
      if (heartbeat !== undefined && !before.includes(id))
        this.#given.set(heartbeat, (this.#given.get(heartbeat) ?? 0) + 1)
    }
  }

  #candidates(): Candidate[] {
    return this.staying.map(({ id }) => {
      const heartbeat = this.heartbeats.get(id)
      const { accepts = false, freeSpace = 0, pins = 0 } = heartbeat ?? {}
      const given = (heartbeat && this.#given.get(heartbeat)) ?? 0
      return { id, isLost: this.isSilent(id), accepts, freeSpace, pins, given }
    })
  }
}
