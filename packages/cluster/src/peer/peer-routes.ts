import { setTimeout as sleep } from 'node:timers/promises'
import { parseJson } from '@stowage/datastore-core/internal'
import { asLines, type FastifyRequest, type Listener, Parameters, pathText } from '@stowage/http/internal'
import { checkTexts, cidOf } from '../state/pin.js'
import { MAX_REPORTS, type PeerClient, REPORT_IDLE_TIMEOUT, type Verdict } from './peer-client.js'
import { answerProof, CONTENT_PROOF_HEADER, checkBody, contentProof, PROOF_HEADER } from './proofs.js'

const KEEP_ALIVE_PAUSE = REPORT_IDLE_TIMEOUT / 3

const proofIn = ({ headers }: FastifyRequest): string => String(headers[PROOF_HEADER])

/** Answers the other peers' `PeerClient`s from `own`, and adds the proofs to every route of the listener. */
export function peerApiRoutes(listener: Listener, own: PeerClient, secret: string): void {
  const { app } = listener
  // The header is set on Node's own response, so that it is also there when a route writes to that.
  app.addHook(
    'onRequest',
    async (request, { raw }) => void raw.setHeader(PROOF_HEADER, answerProof(secret, proofIn(request))),
  )
  app.addHook('preHandler', async (request) =>
    checkBody(proofIn(request), request.body as Buffer | undefined),
  )

  app.post('/peer/reports', async (request, reply) => {
    const cids = checkTexts('The body', parseJson(String(request.body), 'The body'), MAX_REPORTS)
    const options = { verify: new Parameters(request).flag('verify'), signal: listener.signalOf(reply) }
    const body = JSON.stringify(await own.reports(cids, options))
    return reply
      .type('application/json')
      .header(CONTENT_PROOF_HEADER, contentProof(secret, proofIn(request), body))
      .send(body)
  })
  app.post('/peer/check/:cid', (request, reply) => {
    const copy = {
      cid: cidOf(pathText(request, 'cid')),
      direct: new Parameters(request).flag('direct') === true,
    }
    const verdict = own
      .check(copy, { signal: listener.signalOf(reply) })
      .then(
        (isWhole): Verdict => ({ isWhole, proof: contentProof(secret, proofIn(request), String(isWhole)) }),
      )
    return listener.stream(reply, asLines(keptAlive(verdict)))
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
