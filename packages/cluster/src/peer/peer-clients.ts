import { throwIfAborted, withLinkedSignal } from '@stowage/datastore-core/internal'
import { clientMessage } from '@stowage/http/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Pin } from '../state/pin.js'
import type { Member, Roster } from '../state/roster.js'
import { isKeeping, witnessesOf } from './drop-rules.js'
import { type PeerClient, peerClientFor } from './peer-client.js'
import type { PeerTransport } from './peer-transport.js'

interface Parts {
  id: string
  own: PeerClient
  roster: Roster
  transport: PeerTransport
  onError(error: Error): void
}

/** Makes calls to the cluster's members, and never to any other address. */
export class PeerClients {
  readonly #parts: Parts
  readonly call: PeerTransport['call'] = (...request) => this.#parts.transport.call(...request)

  constructor(parts: Parts) {
    this.#parts = parts
  }

  at(member: Member): PeerClient {
    const { id, own, roster, transport } = this.#parts
    return member.id === id ? own : peerClientFor(member, roster.heartbeats.get(member.id), transport)
  }

  /** Whether `confirming` gives enough peers. */
  async confirm(
    pin: Pin,
    leaver: Pick<Member, 'id' | 'ipfs'> | undefined,
    options: AbortOptions,
  ): Promise<boolean> {
    return (await this.confirming(pin, leaver, options)).length >= this.#parts.roster.quorumOf(pin)
  }

  /**
   * The ids of a pin's peers, `leaver` aside, that have it pinned, and have read and hashed all of it during this call.
   * It gives up once they are too few, and rejects if that is because one could not check.
   */
  async confirming(
    pin: Pin,
    leaver: Pick<Member, 'id' | 'ipfs'> | undefined,
    options: AbortOptions,
  ): Promise<string[]> {
    const { roster } = this.#parts
    const pinning = await this.#pinning(witnessesOf(pin, roster.live, leaver), pin, options)
    if (pinning.length < roster.quorumOf(pin)) return []
    // A peer can begin to give up its own copy while the others are still hashing.
    return (await this.#pinning(await this.#whole(pinning, pin, options), pin, options)).map(({ id }) => id)
  }

  /** The members that find the pin in their storage, and mean to keep it. */
  async #pinning(members: Member[], pin: Pin, { signal }: AbortOptions): Promise<Member[]> {
    const answers = await Promise.allSettled(
      members.map((member) => this.at(member).reports([pin.cid], { signal, verify: true })),
    )
    return members.filter((_, at) => {
      const answer = answers[at]
      return answer?.status === 'fulfilled' && isKeeping(pin, answer.value[0])
    })
  }

  /** The members whose copies are whole. All stop hashing once too few are left to make a quorum. */
  async #whole(members: Member[], pin: Pin, { signal }: AbortOptions): Promise<Member[]> {
    const [left, faults, tooFew] = [new Set(members), [] as string[], new AbortController()]
    const check = async (member: Member, either: AbortSignal | undefined): Promise<void> => {
      const [answer] = await Promise.allSettled([this.at(member).check(pin, { signal: either })])
      if (answer.status === 'fulfilled' && answer.value) return
      if (answer.status === 'rejected' && !either?.aborted)
        faults.push(`${member.name}: ${clientMessage(answer.reason)}`)
      left.delete(member)
      if (left.size < this.#parts.roster.quorumOf(pin)) tooFew.abort()
    }
    await withLinkedSignal([signal, tooFew.signal], (either) =>
      Promise.all(members.map((member) => check(member, either))),
    )
    throwIfAborted(signal)
    if (!tooFew.signal.aborted || faults.length === 0) return [...left]
    const error = new Error(
      `Too few peers could check their copies of ${pin.cid}, so no copy is given up for them. ${faults.join(' ')}`,
    )
    this.#parts.onError(error)
    throw error
  }
}
