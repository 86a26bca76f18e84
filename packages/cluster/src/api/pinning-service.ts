import { STATUS_CODES } from 'node:http'
import type { FastifyReply, FastifyRequest } from '@stowage/http/internal'
import { badRequest, type Failure, Listener, Parameters, pathText } from '@stowage/http/internal'
import type { Operations } from '../operations/operations.js'
import { type FoundRequest, type NewRequest, requestsOf } from '../operations/requests.js'
import type { Status, Subject } from '../operations/statuses.js'
import { cidOf, type Pin, type PinRequest } from '../state/pin.js'
import type { Roster } from '../state/roster.js'
import { healthRoutes } from './monitor.js'
import { pageOf, parsed, searchIn } from './request-search.js'
import { detailsIn } from './shapes.js'

const MAX_BODY_BYTES = 128 * 1024
const MAX_DELEGATES = 20

/** The IPFS Pinning Service API, version 1.0.0. */
export function servePinningService(operations: Operations): Listener {
  const { parts, requests, statuses } = operations
  const { roster, settings } = parts
  const describe = ({ status, message }: Failure): object => ({
    error: { reason: String(STATUS_CODES[status]).toUpperCase().replaceAll(' ', '_'), details: message },
  })
  const listener = new Listener({
    ...settings.listeners.pinning,
    maxBodyBytes: MAX_BODY_BYTES,
    describe,
    onError: settings.onError,
  })
  const { app } = listener
  const accepted = (reply: FastifyReply, { pin, request }: FoundRequest): FastifyReply =>
    reply.code(202).send(statusJson(request, pin, { status: 'queued' }, roster))

  healthRoutes(listener, operations)
  app.get('/pins', (request, reply) => search(operations, new Parameters(request), listener.signalOf(reply)))
  app.post('/pins', async (request, reply) => accepted(reply, await requests.add(wantedIn(request))))
  app.post('/pins/:id', async (request, reply) =>
    accepted(reply, await requests.replace(pathText(request, 'id'), wantedIn(request))),
  )
  app.delete('/pins/:id', (request, reply) =>
    requests.remove(pathText(request, 'id')).then(() => reply.code(202).send()),
  )
  app.get('/pins/:id', async (request, reply) => {
    const { pin, request: found } = await requests.find(pathText(request, 'id'))
    return statusJson(
      found,
      pin,
      phaseOf(await statuses.one(pin.cid, { signal: listener.signalOf(reply) }), roster),
      roster,
    )
  })
  return listener
}

function wantedIn({ body }: FastifyRequest): NewRequest {
  const json = Object(parsed('The body', String(body)))
  if (typeof json.cid !== 'string') throw badRequest('The body needs a cid.')
  return { cid: cidOf(json.cid), ...detailsIn(json) }
}

interface Phase {
  status: string
  info?: { status_details: string }
}

/** A request is `pinned` once its pin has the minimum of copies. It has `failed` if no peer has it or is still trying. */
function phaseOf({ pin, peers }: Status, roster: Roster): Phase {
  const having = (status: string) => [...peers.values()].filter((peer) => peer.status === status)
  if (pin !== undefined && having('pinned').length >= roster.quorumOf(pin)) return { status: 'pinned' }
  const [failure] = having('pin_error')
  const info = failure?.error ? { status_details: failure.error } : undefined
  if (having('pinned').length + having('pinning').length > 0) return { status: 'pinning', info }
  return { status: failure === undefined || having('pin_queued').length > 0 ? 'queued' : 'failed', info }
}

function statusJson(
  { id, created, name, origins, meta }: PinRequest,
  pin: Pin,
  phase: Phase,
  roster: Roster,
): object {
  const holders = roster.holdersOf(pin).flatMap((peer) => roster.members.get(peer) ?? [])
  const delegates = (holders.length > 0 ? holders : [...roster.members.values()]).flatMap(({ ipfs }) =>
    ipfs.addresses.length > 0 ? ipfs.addresses : `/p2p/${ipfs.id}`,
  )
  return {
    requestid: id,
    ...phase,
    created,
    pin: { cid: pin.cid, name, origins, meta },
    delegates: [...new Set(delegates)].slice(0, MAX_DELEGATES),
  }
}

/** The answer has to count all that match, so this reads the whole pin set. */
async function search(
  { parts: { pinSet, roster }, statuses }: Operations,
  given: Parameters,
  signal: AbortSignal,
): Promise<object> {
  const { cids, phases, limit, isWanted } = searchIn(given)
  async function* subjects(): AsyncGenerator<Subject> {
    const pins =
      cids.length > 0 ? await Promise.all(cids.map((cid) => pinSet.get(cid))) : pinSet.list({ signal })
    for await (const pin of pins)
      if (pin !== undefined && requestsOf(pin).some(isWanted)) yield { cid: pin.cid, pin }
  }
  async function* found(): AsyncGenerator<FoundRequest & { phase: Phase }> {
    for await (const status of statuses.of(subjects(), { signal })) {
      const [pin, phase] = [status.pin as Pin, phaseOf(status, roster)]
      if (phases.includes(phase.status))
        for (const request of requestsOf(pin).filter(isWanted)) yield { pin, request, phase }
    }
  }
  const { count, results } = await pageOf(found(), limit)
  return { count, results: results.map(({ pin, request, phase }) => statusJson(request, pin, phase, roster)) }
}
