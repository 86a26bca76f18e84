import { parseJson } from '@stowage/datastore-core/internal'
import { bytesIn, itemsIn } from '@stowage/http/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Heartbeat, Member } from '../state/roster.js'
import type { Copy } from '../storage/copies.js'
import type { PeerTransport } from './peer-transport.js'
import { CONTENT_PROOF_HEADER } from './proofs.js'
import type { Report } from './tracker.js'

export const MAX_REPORTS = 250
export const REPORT_IDLE_TIMEOUT = 15_000
const MAX_REPORT_BYTES = 16 * 2 ** 20

/** The questions that a peer asks of another peer, or of itself. */
export interface PeerClient {
  /** With `verify`, each pin is looked up in the storage. */
  reports(cids: string[], options: AbortOptions & { verify?: boolean }): Promise<Report[]>
  /**
   * Whether the peer keeps a copy that is whole, by reading and hashing every block afresh. It then repairs a copy that
   * is not.
   */
  check(copy: Copy, options: AbortOptions): Promise<boolean>
  /** Checks one pin or all, and yields the CIDs that it has queued again. */
  recover(cid: string | undefined, options: AbortOptions): AsyncIterable<string>
  gc(options: AbortOptions): AsyncIterable<string>
}

/** The last line of the answer to a check. */
export interface Verdict {
  isWhole: boolean
  proof: string
}

const altered = (): Error => new Error('its answer has been altered on the way')

/** Only the shared store can say that a peer is too old to prove its reports, so nobody on the way can pretend that. */
export function peerClientFor(
  member: Member,
  heartbeat: Heartbeat | undefined,
  transport: PeerTransport,
): PeerClient {
  const isOld = heartbeat !== undefined && heartbeat.protocol === undefined
  return {
    async reports(cids, { signal, verify = false }) {
      const request = { body: JSON.stringify(cids), signal, idleTimeout: REPORT_IDLE_TIMEOUT }
      const answer = await transport.call(member, 'POST', `/peer/reports?verify=${verify}`, request)
      const body = await bytesIn(answer, MAX_REPORT_BYTES)
      if (isOld || answer.proves(body, answer.headers[CONTENT_PROOF_HEADER]))
        return parseJson(String(body), 'The reply')
      throw altered()
    },
    // This is a route of its own, not a parameter of `reports`, since an older peer would ignore an unknown parameter.
    async check({ cid, direct }, { signal }) {
      const request = { signal, idleTimeout: REPORT_IDLE_TIMEOUT }
      const answer = await transport.call(member, 'POST', `/peer/check/${cid}?direct=${direct}`, request)
      let verdict: Verdict | null = null
      for await (const item of itemsIn<Verdict | null>(answer)) verdict = item
      if (verdict !== null && answer.proves(String(verdict.isWhole), verdict.proof))
        return verdict.isWhole === true
      throw altered()
    },
    async *recover(cid, { signal }) {
      const path = `/peer/recover${cid === undefined ? '' : `?cid=${cid}`}`
      yield* itemsIn<string>(await transport.call(member, 'POST', path, { signal }))
    },
    async *gc({ signal }) {
      yield* itemsIn<string>(await transport.call(member, 'POST', '/peer/gc', { signal }))
    },
  }
}
