import { STATUS_CODES } from 'node:http'
import type { FastifyReply, FastifyRequest } from '@stowage/http/internal'
import { badRequest, type Failure, type Listener, Parameters, pathText } from '@stowage/http/internal'
import type { Caller } from '../customers/tokens.js'
import type { Operations } from '../operations/operations.js'
import type { FoundRequest, NewRequest, OwnRequests } from '../operations/requests.js'
import type { Status } from '../operations/statuses.js'
import { cidOf } from '../state/pin.js'
import type { Roster } from '../state/roster.js'
import { callerOf, guardedListener } from './guard.js'
import { healthRoutes } from './monitor.js'
import { pageOf, parsed, searchIn } from './request-search.js'
import { detailsIn } from './shapes.js'

const MAX_BODY_BYTES = 128 * 1024
const MAX_DELEGATES = 20
/** A peer's own words can name the origins of another customer. */
const NOT_FETCHED = 'The content could not be fetched and stored. The service keeps trying.'

/** The IPFS Pinning Service API, version 1.0.0. */
export function servePinningService(operations: Operations): Listener {
  const { parts, statuses } = operations
  const { roster } = parts
  const listener = guardedListener(parts, 'pinning', { maxBodyBytes: MAX_BODY_BYTES, describe })
  const { app } = listener
  const own = (request: FastifyRequest): OwnRequests => operations.requestsOf(callerOf(request))
  const accepted = (reply: FastifyReply, found: FoundRequest): FastifyReply =>
    reply.code(202).send(statusJson(found, { status: 'queued' }, roster))

  healthRoutes(listener, operations)
  app.get('/pins', (request, reply) =>
    search(operations, callerOf(request), new Parameters(request), listener.signalOf(reply)),
  )
  app.post('/pins', async (request, reply) => accepted(reply, await own(request).add(wantedIn(request))))
  app.post('/pins/:id', async (request, reply) =>
    accepted(reply, await own(request).replace(pathText(request, 'id'), wantedIn(request))),
  )
  app.delete('/pins/:id', async (request, reply) => {
    await own(request).remove(pathText(request, 'id'))
    return reply.code(202).send()
  })
  app.get('/pins/:id', async (request, reply) => {
    const signal = listener.signalOf(reply)
    const found = await own(request).find(pathText(request, 'id'), signal)
    const status = await statuses.one(found.cid, { signal })
    return statusJson(found, phaseOf({ ...found, ...status }, callerOf(request), roster), roster)
  })
  return listener
}

function describe({ status, code, message }: Failure): object {
  const isOverQuota = status === 409 && code === 'ERR_QUOTA_EXCEEDED'
  const reason = isOverQuota
    ? 'INSUFFICIENT_FUNDS'
    : String(STATUS_CODES[status]).toUpperCase().replaceAll(' ', '_')
  return { error: { reason, details: message } }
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
function phaseOf(
  { pin, peers, failure, isUncharged }: Status & FoundRequest,
  { role }: Caller,
  roster: Roster,
): Phase {
  if (failure !== undefined) return { status: 'failed', info: { status_details: failure } }
  const having = (status: string) => [...peers.values()].filter((peer) => peer.status === status)
  if (pin !== undefined && !isUncharged && having('pinned').length >= roster.quorumOf(pin))
    return { status: 'pinned' }
  const [failed] = having('pin_error')
  const info = failed?.error ? { status_details: role === 'admin' ? failed.error : NOT_FETCHED } : undefined
  if (having('pinned').length + having('pinning').length > 0) return { status: 'pinning', info }
  return { status: failed === undefined || having('pin_queued').length > 0 ? 'queued' : 'failed', info }
}

function statusJson({ cid, pin, request }: FoundRequest, phase: Phase, roster: Roster): object {
  const { id, created, name, origins, meta } = request
  const holders = (pin ? roster.holdersOf(pin) : []).flatMap((peer) => roster.members.get(peer) ?? [])
  const delegates = (holders.length > 0 ? holders : [...roster.members.values()]).flatMap(({ ipfs }) =>
    ipfs.addresses.length > 0 ? ipfs.addresses : `/p2p/${ipfs.id}`,
  )
  return {
    requestid: id,
    ...phase,
    created,
    pin: { cid, name, origins, meta },
    delegates: [...new Set(delegates)].slice(0, MAX_DELEGATES),
  }
}

/** The answer has to count all that match, so this reads all of the caller's requests. */
async function search(
  operations: Operations,
  caller: Caller,
  given: Parameters,
  signal: AbortSignal,
): Promise<object> {
  const { roster } = operations.parts
  const { cids, phases, limit, isWanted } = searchIn(given)
  async function* wanted(): AsyncGenerator<FoundRequest> {
    for await (const found of operations.requestsOf(caller).list(cids, signal))
      if (isWanted(found.request)) yield found
  }
  async function* inPhase(): AsyncGenerator<FoundRequest & { phase: Phase }> {
    for await (const status of operations.statuses.of(wanted(), { signal })) {
      // A status has all the fields of its subject.
      const found = status as Status & FoundRequest
      const phase = phaseOf(found, caller, roster)
      if (phases.includes(phase.status)) yield { ...found, phase }
    }
  }
  const { count, results } = await pageOf(inPhase(), limit)
  return { count, results: results.map((found) => statusJson(found, found.phase, roster)) }
}
