import type { IncomingMessage } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseCid } from '@stowage/dag/internal'
import { parseJson } from '@stowage/datastore-core/internal'
import type { Listener } from '@stowage/http/internal'
import {
  asLines,
  bytesIn,
  errorIn,
  type HttpClient,
  isSameSecret,
  itemsIn,
  jsonIn,
  Parameters,
  pathText,
  type RequestOptions,
} from '@stowage/http/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { MAX_BLOCK_BYTES } from '@stowage/unixfs/internal'
import type { CID } from 'multiformats/cid'
import { checkTexts, cidOf } from '../state/pin.js'
import type { Member } from '../state/roster.js'
import type { Copy } from '../storage/copies.js'
import { answerProof, PROOF_HEADER, requestProof } from './proofs.js'
import type { Report } from './tracker.js'

export const MAX_REPORTS = 250
const REPORT_IDLE_TIMEOUT = 15_000
const KEEP_ALIVE_PAUSE = REPORT_IDLE_TIMEOUT / 3

/** The calls that a peer makes to another peer, or to itself. */
export interface PeerClient {
  /** The bytes have not been checked against the CID. */
  block(cid: CID, options: AbortOptions): Promise<Uint8Array | undefined>
  /** With `verify`, each pin is looked up in the storage. */
  reports(cids: string[], options: AbortOptions & { verify?: boolean }): Promise<Report[]>
  /** Whether a copy is whole, by reading and hashing every block afresh. The peer then repairs a copy that is not. */
  check(copy: Copy, options: AbortOptions): Promise<boolean>
  /** Checks one pin or all, and yields the CIDs that it has queued again. */
  recover(cid: string | undefined, options: AbortOptions): AsyncIterable<string>
  gc(options: AbortOptions): AsyncIterable<string>
}

export interface PeerTransport {
  httpClient: HttpClient
  secret: string
  stallTimeout: number
}

/** A client of a member, at the URL that the member has published in the shared store. */
export function peerClientFor(
  { id, url }: Member,
  { httpClient, secret, stallTimeout }: PeerTransport,
): PeerClient {
  async function ask(method: string, path: string, call: RequestOptions): Promise<IncomingMessage> {
    const proof = requestProof(secret, id, method, path)
    const answer = await httpClient.send(new URL(url as string), path, {
      ...call,
      method,
      headers: { [PROOF_HEADER]: proof },
    })
    if ((answer.statusCode as number) >= 400) {
      const { message } = await errorIn(answer)
      throw new Error(answer.statusCode === 404 ? `${message} Upgrade that peer's Stowage.` : message)
    }
    if (isSameSecret(String(answer.headers[PROOF_HEADER]), answerProof(secret, proof))) return answer
    answer.destroy()
    throw new Error("its answer does not prove the cluster's secret")
  }

  return {
    async block(cid, { signal }) {
      const answer = await ask('GET', `/peer/blocks/${cid}`, { signal, idleTimeout: stallTimeout })
      const bytes = await bytesIn(answer, MAX_BLOCK_BYTES)
      return answer.statusCode === 204 ? undefined : bytes
    },
    async reports(cids, { signal, verify = false }) {
      const call = { body: JSON.stringify(cids), signal, idleTimeout: REPORT_IDLE_TIMEOUT }
      return await jsonIn(await ask('POST', `/peer/reports?verify=${verify}`, call))
    },
    // This is a route of its own, not a parameter of `reports`, since an older peer would ignore an unknown parameter.
    async check({ cid, direct }, { signal }) {
      const call = { signal, idleTimeout: REPORT_IDLE_TIMEOUT }
      let verdict: unknown
      for await (const item of itemsIn(await ask('POST', `/peer/check/${cid}?direct=${direct}`, call)))
        verdict = item
      return verdict === true
    },
    async *recover(cid, { signal }) {
      yield* itemsIn<string>(
        await ask('POST', `/peer/recover${cid === undefined ? '' : `?cid=${cid}`}`, { signal }),
      )
    },
    async *gc({ signal }) {
      yield* itemsIn<string>(await ask('POST', '/peer/gc', { signal }))
    },
  }
}

/** Serves `own` to the other peers. */
export function peerApiRoutes(listener: Listener, own: PeerClient, secret: string): void {
  const { app } = listener
  app.addHook('onRequest', async ({ headers }, reply) => {
    reply.header(PROOF_HEADER, answerProof(secret, String(headers[PROOF_HEADER])))
  })
  app.get('/peer/blocks/:cid', async (request, reply) => {
    const bytes = await own.block(parseCid(cidOf(pathText(request, 'cid'))), {
      signal: listener.signalOf(reply),
    })
    if (bytes === undefined) return reply.code(204).send()
    return reply
      .type('application/octet-stream')
      .send(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length))
  })
  app.post('/peer/reports', (request, reply) => {
    const cids = checkTexts('The body', parseJson(String(request.body), 'The body'), MAX_REPORTS)
    return own.reports(cids, {
      verify: new Parameters(request).flag('verify'),
      signal: listener.signalOf(reply),
    })
  })
  app.post('/peer/check/:cid', (request, reply) => {
    const copy = {
      cid: cidOf(pathText(request, 'cid')),
      direct: new Parameters(request).flag('direct') === true,
    }
    return listener.stream(reply, asLines(keptAlive(own.check(copy, { signal: listener.signalOf(reply) }))))
  })
  app.post('/peer/recover', (request, reply) =>
    listener.stream(
      reply,
      asLines(own.recover(new Parameters(request).text('cid'), { signal: listener.signalOf(reply) })),
    ),
  )
  app.post('/peer/gc', (_, reply) =>
    listener.stream(reply, asLines(own.gc({ signal: listener.signalOf(reply) }))),
  )
}

/** Yields `null` from time to time and then the result, so that the caller can tell long work from a lost peer. */
async function* keptAlive<T>(work: Promise<T>): AsyncGenerator<T | null> {
  for (let item: T | null = null; item === null; ) {
    item = await Promise.race([work, sleep(KEEP_ALIVE_PAUSE, null, { ref: false })])
    yield item
  }
}
