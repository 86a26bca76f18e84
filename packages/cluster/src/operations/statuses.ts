import { inGroups, slices, throwIfAborted } from '@stowage/datastore-core/internal'
import { clientMessage } from '@stowage/http/internal'
import type { AbortOptions, Source } from '@stowage/interface-datastore'
import type { Parts } from '../peer/parts.js'
import { MAX_REPORTS } from '../peer/peer-client.js'
import type { Report } from '../peer/tracker.js'
import { EVERYWHERE, type Pin } from '../state/pin.js'
import type { Member } from '../state/roster.js'

export type PeerStatus = Omit<Report, 'status'> & { status: Report['status'] | 'remote' | 'cluster_error' }

export interface Subject {
  cid: string
  pin: Pin | undefined
}

export interface Status extends Subject {
  /** By peer id. */
  peers: Map<string, PeerStatus>
}

export interface StatusOptions {
  signal: AbortSignal
  /** Asks only this peer. */
  local?: boolean | undefined
  /** Has the peers look in their storage. */
  verify?: boolean | undefined
}

/** How pins stand on the peers, which are asked for a page of them at a time. */
export class Statuses {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async *all(options: StatusOptions): AsyncGenerator<Status> {
    const pins = this.#parts.pinSet.list({ signal: options.signal })
    async function* subjects(): AsyncGenerator<Subject> {
      for await (const pin of pins) yield { cid: pin.cid, pin }
    }
    yield* this.of(subjects(), options)
  }

  async *ofCids(cids: Source<string>, options: StatusOptions): AsyncGenerator<Status> {
    const { pinSet } = this.#parts
    async function* subjects(): AsyncGenerator<Subject> {
      for await (const cid of cids) yield { cid, pin: await pinSet.get(cid, { signal: options.signal }) }
    }
    yield* this.of(subjects(), options)
  }

  async one(cid: string, options: StatusOptions): Promise<Status> {
    const [status] = await this.#page([{ cid, pin: await this.#parts.pinSet.get(cid) }], new Map(), {
      ...options,
      verify: true,
    })
    return status as Status
  }

  async *of(subjects: Source<Subject>, options: StatusOptions): AsyncGenerator<Status> {
    const failures = new Map<string, string>()
    for await (const group of inGroups(subjects, (subject) => ({ key: subject }), options.signal))
      for (const page of slices(group, MAX_REPORTS))
        yield* await this.#page(
          page.map(({ key }) => key),
          failures,
          options,
        )
  }

  /** The peers that a call about all of them goes to. */
  targets(local: boolean | undefined): Member[] {
    const { id, roster } = this.#parts
    return local ? [roster.members.get(id) ?? []].flat() : roster.live
  }

  /** Has the peers check one pin or all, and yields each CID that one of them has queued again. */
  async *recover(cid: string | undefined, { local, signal }: StatusOptions): AsyncGenerator<string> {
    const seen = new Set<string>()
    let failure: Error | undefined
    for (const member of this.targets(local)) {
      try {
        for await (const taken of this.#parts.peerClients.at(member).recover(cid, { signal }))
          if (seen.size < seen.add(taken).size) yield taken
      } catch (cause) {
        failure ??= new Error(`Peer ${member.name} could not recover: ${clientMessage(cause)}`, { cause })
      }
    }
    throwIfAborted(signal)
    // The status of one pin shows which peer has failed.
    if (failure !== undefined && cid === undefined) throw failure
  }

  /** `failures` spares the later pages the wait for a peer that does not answer. */
  async #page(
    subjects: Subject[],
    failures: Map<string, string>,
    { local, verify, signal }: StatusOptions,
  ): Promise<Status[]> {
    const { id: ownId, roster, peerClients } = this.#parts
    const statuses = subjects.map((subject): Status => ({ ...subject, peers: new Map() }))
    const allocated = subjects.flatMap(({ pin }) => pin?.allocations ?? [])
    const ids = local ? [ownId] : [...new Set([...roster.staying.map(({ id }) => id), ...allocated])]

    const ask = async (id: string, cids: string[], options: AbortOptions): Promise<PeerStatus[]> => {
      const member = roster.members.get(id)
      if (member === undefined || (!roster.heartbeats.has(id) && id !== ownId))
        failures.set(id, 'The peer is not running.')
      if (member !== undefined && !failures.has(id) && cids.length > 0) {
        const [answer] = await Promise.allSettled([
          peerClients.at(member).reports(cids, { ...options, verify }),
        ])
        if (answer.status === 'fulfilled') return answer.value
        failures.set(id, `The peer does not answer: ${clientMessage(answer.reason)}`)
      }
      return cids.map(() => ({ status: 'cluster_error', error: failures.get(id) }))
    }
    const isAsked = (id: string, { pin }: Subject): boolean =>
      pin === undefined || pin.min === EVERYWHERE
        ? id === ownId || roster.heartbeats.has(id)
        : pin.allocations.includes(id)
    const asked = ids.map((id) => new Set(statuses.filter((status) => isAsked(id, status))))
    const answers = await Promise.all(
      ids.map((id, at) =>
        ask(
          id,
          Array.from(asked[at] ?? [], ({ cid }) => cid),
          { signal },
        ),
      ),
    )
    throwIfAborted(signal)

    for (const [at, id] of ids.entries()) {
      const reports = (answers[at] as PeerStatus[]).values()
      for (const status of statuses) {
        if (asked[at]?.has(status))
          status.peers.set(id, asIntended(reports.next().value as PeerStatus, status.pin))
        else if (status.pin !== undefined && status.pin.min !== EVERYWHERE && roster.isStaying(id))
          status.peers.set(id, { status: 'remote' })
      }
    }
    return statuses
  }
}

/** A peer may not have heard of the last change yet. */
function asIntended(report: PeerStatus, pin: Pin | undefined): PeerStatus {
  if (report.status === 'cluster_error') return report
  if (pin === undefined) return report.status.startsWith('unpin') ? report : { status: 'unpin_queued' }
  const isBehind =
    report.status.startsWith('unpin') || (report.status === 'pinned' && report.direct !== pin.direct)
  return isBehind ? { status: 'pin_queued' } : report
}
