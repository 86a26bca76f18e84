import { throwIfAborted } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Pin } from '../state/pin.js'
import type { Member, Roster } from '../state/roster.js'
import type { Formats } from '../storage/complete.js'
import { type Colleague, colleagueAt, type Line } from './colleague.js'

/** The cluster's members as peers to ask. No other address is ever called. */
export class Colleagues {
  readonly #ownId: string
  readonly #own: Colleague
  readonly #roster: Roster
  readonly #line: Line

  constructor(ownId: string, own: Colleague, roster: Roster, line: Line) {
    this.#ownId = ownId
    this.#own = own
    this.#roster = roster
    this.#line = line
  }

  at(member: Member): Colleague {
    return member.id === this.#ownId ? this.#own : colleagueAt(member, this.#line)
  }

  /** Whether enough of a pin's peers, `except` aside, have just found it in their storage. */
  async confirm(pin: Pin, except: string | undefined, options: AbortOptions): Promise<boolean> {
    const roster = this.#roster
    // Two peers on one Kubo would confirm the very pin that one is about to remove.
    const ownStorage = except && roster.members.get(except)?.ipfs.id
    const holders = roster.live.filter(
      ({ id, ipfs }) => id !== except && ipfs.id !== ownStorage && roster.isFor(pin, id),
    )
    const answers = await Promise.allSettled(
      holders.map((member) => this.at(member).reports([pin.cid], { ...options, verify: true })),
    )
    const isWhole = ({ status, direct }: { status: string; direct?: boolean }): boolean =>
      status === 'pinned' && direct === pin.direct
    const copies = answers.filter((answer) => answer.status === 'fulfilled' && answer.value.some(isWhole))
    return copies.length >= roster.quorumOf(pin)
  }

  /** Gets the blocks of one pin. A peer that lacks one, or fails, is asked last from then on. */
  fetcher(pin: Pin, { hashes }: Formats, { signal }: AbortOptions): (cid: CID) => Promise<Uint8Array> {
    const { members, pulses } = this.#roster
    const rankOf = ({ id }: Member): number =>
      (pulses.has(id) ? 0 : 2) + (pin.allocations.includes(id) ? 0 : 1) + Math.random()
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
          faults.push(`${member.name}: ${answer.reason.message.replace(/\.$/, '')}`)
        else if (answer.value !== undefined) {
          if (await hashes.check(cid, answer.value)) return answer.value
          faults.push(`${member.name} sent bytes with another hash`)
        }
        sources.delete(member)
        sources.add(member)
      }
      throw new Error(`No peer has given block ${cid}${faults.length > 0 ? ` (${faults.join('; ')})` : ''}.`)
    }
  }
}
