// Finds the pin that keeps a block which has no pin of its own. Only a repo knows which pins lead to a block, and only
// for the pins that it holds, so the peers ask each other.
import { parseCid } from '@stowage/dag/internal'
import { throwIfAborted } from '@stowage/datastore-core/internal'
import { bytesIn, clientMessage, type Listener, pathText } from '@stowage/http/internal'
import { type AbortOptions, OperationFailedError } from '@stowage/interface-datastore'
import { LRUCache } from 'lru-cache'
import type { CID } from 'multiformats/cid'
import pLimit from 'p-limit'
import type { Parts } from '../peer/parts.js'
import { CONTENT_PROOF_HEADER, contentProof, PROOF_HEADER } from '../peer/proofs.js'
import { EVERYWHERE, isWhollyServed, type Pin } from '../state/pin.js'
import type { Member } from '../state/roster.js'
import { HeldPins } from './held-pins.js'

const SEARCHES_AT_ONCE = 32
const ANSWER_TIMEOUT = 5000
const MAX_ANSWER_BYTES = 1024
/** For how many milliseconds one look through the pin set serves. */
const SURVEY_LIFETIME = 60_000

/** Answers with the pin's CID, or with nothing. An altered answer could make unpinned content readable, so it is proved. */
export function enclosingPinRoute(listener: Listener, parts: Parts): void {
  const held = new HeldPins(parts)
  listener.app.get('/peer/enclosing-pin/:cid', async (request, reply) => {
    const signal = listener.signalOf(reply)
    const root = (await held.around(parseCid(pathText(request, 'cid')), { signal }))?.cid ?? ''
    const proof = contentProof(parts.settings.secret, String(request.headers[PROOF_HEADER]), root)
    return reply.header(CONTENT_PROOF_HEADER, proof).send(root)
  })
}

export class EnclosingPins {
  readonly #parts: Parts
  readonly #held: HeldPins
  readonly #limit = pLimit(SEARCHES_AT_ONCE)
  /** By a number of peers: whether some DAG may have no copy beyond so many. */
  readonly #mayBeConfinedTo = new LRUCache<number, boolean>({
    max: 16,
    ttl: SURVEY_LIFETIME,
    fetchMethod: (count) => this.#survey(count),
  })

  constructor(parts: Parts) {
    this.#parts = parts
    this.#held = new HeldPins(parts)
  }

  /** Rejects if the only peers that could know of such a pin may be those that have not answered. */
  find(cid: CID, options: AbortOptions): Promise<Pin | undefined> {
    return this.#limit(async () => {
      const { id, roster } = this.#parts
      const faults: string[] = []
      const failing =
        (name: string) =>
        (error: unknown): undefined => {
          throwIfAborted(options.signal)
          faults.push(`${name}: ${clientMessage(error)}`)
        }
      const own = await this.#held.around(cid, options).catch(failing('This peer'))
      if (own !== undefined) return own
      const found = await firstDefined(
        [...roster.members.values()]
          .filter((member) => member.id !== id)
          .map((member) => this.#ask(member, cid, options).catch(failing(member.name))),
      )
      if (found !== undefined || faults.length === 0) return found
      if (faults.length < roster.members.size && !(await this.#mayBeConfinedTo.fetch(faults.length)))
        return undefined
      throw new OperationFailedError(`Cannot tell now whether a pin keeps ${cid}. ${faults.join(' ')}`)
    })
  }

  async #ask(member: Member, cid: CID, { signal }: AbortOptions): Promise<Pin | undefined> {
    const { roster, peerClients, pinSet } = this.#parts
    const heartbeat = roster.heartbeats.get(member.id)
    if (heartbeat === undefined) throw new Error('It is not running.')
    // A peer of the first release has no such route.
    if (heartbeat.protocol === undefined) return undefined
    const request = { signal, idleTimeout: ANSWER_TIMEOUT }
    const answer = await peerClients.call(member, 'GET', `/peer/enclosing-pin/${cid}`, request)
    const body = await bytesIn(answer, MAX_ANSWER_BYTES)
    if (!answer.proves(body, answer.headers[CONTENT_PROOF_HEADER]))
      throw new Error('Its answer has been altered on the way.')
    const root = String(body)
    const pin = root === '' ? undefined : await pinSet.get(root, { signal })
    return isWhollyServed(pin) ? pin : undefined
  }

  async #survey(count: number): Promise<boolean> {
    const { pinSet, repo } = this.#parts
    for await (const { cid, direct, min } of pinSet.list())
      if (!direct && min !== EVERYWHERE && min <= count && !repo.blocks.formats.isLeaf(parseCid(cid)))
        return true
    return false
  }
}

/** Does not wait for the others once one has a value. */
function firstDefined<T>(answers: Array<Promise<T | undefined>>): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const noted = answers.map(async (answer) => {
      const value = await answer
      if (value !== undefined) resolve(value)
    })
    Promise.all(noted).then(() => resolve(undefined), reject)
  })
}
