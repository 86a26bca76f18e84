import type { BlockFormats } from '@stowage/dag'
import { throwIfAborted, withLinkedSignal } from '@stowage/datastore-core/internal'
import { clientMessage } from '@stowage/http/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Pin } from '../state/pin.js'
import type { Member, Roster } from '../state/roster.js'
import { type PeerClient, type PeerTransport, peerClientFor } from './peer-client.js'

/** Makes calls to the cluster's members, and never to any other address. */
export class PeerClients {
  readonly #ownId: string
  readonly #own: PeerClient
  readonly #roster: Roster
  readonly #transport: PeerTransport
  readonly #onError: (error: Error) => void

  constructor(
    ownId: string,
    own: PeerClient,
    roster: Roster,
    transport: PeerTransport,
    onError: (error: Error) => void,
  ) {
    this.#ownId = ownId
    this.#own = own
    this.#roster = roster
    this.#transport = transport
    this.#onError = onError
  }

  at(member: Member): PeerClient {
    return member.id === this.#ownId ? this.#own : peerClientFor(member, this.#transport)
  }

  /**
   * Whether enough of a pin's peers, `except` aside, have it pinned, and have read and hashed all of it during this
   * call. It rejects if they are too few because one could not do so.
   */
  async confirm(pin: Pin, except: string | undefined, options: AbortOptions): Promise<boolean> {
    const roster = this.#roster
    // Two peers on one Kubo would confirm the very pin that one is about to remove.
    const ownStorage = except && roster.members.get(except)?.ipfs.id
    const holders = roster.live.filter(
      ({ id, ipfs }) => id !== except && ipfs.id !== ownStorage && roster.isFor(pin, id),
    )
    const pinning = await this.#pinning(holders, pin, options)
    if (pinning.length < roster.quorumOf(pin)) return false
    // A peer can begin to give up its own copy while the others are still hashing.
    const whole = await this.#pinning(await this.#whole(pinning, pin, options), pin, options)
    return whole.length >= roster.quorumOf(pin)
  }

  /** The members that find the pin in their storage, and mean to keep it. */
  async #pinning(members: Member[], pin: Pin, { signal }: AbortOptions): Promise<Member[]> {
    const answers = await Promise.allSettled(
      members.map((member) => this.at(member).reports([pin.cid], { signal, verify: true })),
    )
    return members.filter((_, at) => {
      const answer = answers[at]
      const report = answer?.status === 'fulfilled' ? answer.value[0] : undefined
      return report?.status === 'pinned' && report.direct === pin.direct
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
      if (left.size < this.#roster.quorumOf(pin)) tooFew.abort()
    }
    await withLinkedSignal([signal, tooFew.signal], (either) =>
      Promise.all(members.map((member) => check(member, either))),
    )
    throwIfAborted(signal)
    if (!tooFew.signal.aborted || faults.length === 0) return [...left]
    const error = new Error(
      `Too few peers could check their copies of ${pin.cid}, so no copy is given up for them. ${faults.join(' ')}`,
    )
    this.#onError(error)
    throw error
  }

  /** Gets the blocks of one pin. A peer that lacks one, or fails, is asked last from then on. */
  fetcher(pin: Pin, formats: BlockFormats, { signal }: AbortOptions): (cid: CID) => Promise<Uint8Array> {
    const { members, heartbeats } = this.#roster
    const rankOf = ({ id }: Member): number =>
      (heartbeats.has(id) ? 0 : 2) + (pin.allocations.includes(id) ? 0 : 1) + Math.random()
    const ranked = [...members.values()]
      .filter(({ id }) => id !== this.#ownId)
      .map((member) => ({ member, rank: rankOf(member) }))
    const sources = new Set(ranked.sort((a, b) => a.rank - b.rank).map(({ member }) => member))

    return async (cid) => {
      const faults: string[] = []
      for (const member of [...sources]) {
        const [answer] = await Promise.allSettled([this.at(member).block(cid, { signal })])
        throwIfAborted(signal)
        if (answer.status === 'rejected')
          faults.push(`${member.name}: ${clientMessage(answer.reason).replace(/\.$/, '')}`)
        else if (answer.value !== undefined) {
          if (await formats.check(cid, answer.value)) return answer.value
          faults.push(`${member.name} sent bytes with another hash`)
        }
        sources.delete(member)
        sources.add(member)
      }
      throw new Error(`No peer has given block ${cid}${faults.length > 0 ? ` (${faults.join('; ')})` : ''}.`)
    }
  }
}
