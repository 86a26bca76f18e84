import { STATUS_CODES } from 'node:http'
import { parseJson, quote } from '@stowage/datastore-core/internal'
import type { FastifyReply, FastifyRequest } from '@stowage/http/internal'
import { badRequest, type Failure, Listener, Parameters, pathText, timeOf } from '@stowage/http/internal'
import type { Operations } from '../operations/operations.js'
import { type FoundRequest, type NewRequest, requestsOf } from '../operations/requests.js'
import type { Status, Subject } from '../operations/statuses.js'
import { checkMetadata, cidOf, type Pin, type PinRequest } from '../state/pin.js'
import type { Roster } from '../state/roster.js'
import { healthRoutes } from './monitor.js'
import { listIn } from './options.js'
import { detailsIn } from './shapes.js'

const MAX_BODY_BYTES = 128 * 1024
const [MAX_CIDS, MAX_RESULTS, MAX_DELEGATES] = [10, 1000, 20]
const PHASES = ['queued', 'pinning', 'pinned', 'failed']
const MATCHES = new Map<string, (name: string, wanted: string) => boolean>([
  ['exact', (name, wanted) => name === wanted],
  ['iexact', (name, wanted) => name.toLowerCase() === wanted.toLowerCase()],
  ['partial', (name, wanted) => name.includes(wanted)],
  ['ipartial', (name, wanted) => name.toLowerCase().includes(wanted.toLowerCase())],
])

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

function parsed(what: string, text: string): Record<string, unknown> {
  try {
    return Object(parseJson(text, 'The JSON of the request'))
  } catch {
    throw badRequest(`${what} is not JSON.`)
  }
}

function wantedIn({ body }: FastifyRequest): NewRequest {
  const json = parsed('The body', String(body))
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

/** A time in the form of `created`, in which later ones sort later. */
function boundIn(given: Parameters, name: string): string | undefined {
  const text = given.text(name)
  if (!text) return undefined
  const fraction = (/\.(\d+)/.exec(text)?.[1] ?? '').padEnd(9, '0').slice(0, 9)
  return timeOf(name, text)
    .toJSON()
    .replace(/\d{3}Z$/, `${fraction}Z`)
}

function filterIn(given: Parameters): (request: PinRequest) => boolean {
  const [name, match] = [given.text('name'), MATCHES.get(given.text('match') ?? 'exact')]
  if (match === undefined) throw badRequest(`match is one of ${[...MATCHES.keys()].join(', ')}.`)
  const [before, after] = [boundIn(given, 'before'), boundIn(given, 'after')]
  const meta = Object.entries(checkMetadata(parsed('meta', given.text('meta') ?? '{}')))
  return (request) =>
    (name === undefined || match(request.name ?? '', name)) &&
    (before === undefined || request.created < before) &&
    (after === undefined || request.created > after) &&
    meta.every(([key, value]) => request.meta?.[key] === value)
}

/** The answer has to count all that match, so this reads the whole pin set. It keeps only the newest. */
async function search(
  { parts: { pinSet, roster }, statuses }: Operations,
  given: Parameters,
  signal: AbortSignal,
): Promise<object> {
  const [cids, phases, isWanted] = [listIn(given, 'cid').map(cidOf), listIn(given, 'status'), filterIn(given)]
  const limit = given.integer('limit', 1, MAX_RESULTS) ?? 10
  const unknown = phases.find((phase) => !PHASES.includes(phase))
  if (unknown !== undefined) throw badRequest(`${quote(unknown)} is not a status. Use ${PHASES.join(', ')}.`)
  if (cids.length > MAX_CIDS) throw badRequest(`cid takes up to ${MAX_CIDS} CIDs.`)

  async function* subjects(): AsyncGenerator<Subject> {
    const pins =
      cids.length > 0
        ? await Promise.all([...new Set(cids)].map((cid) => pinSet.get(cid)))
        : pinSet.list({ signal })
    for await (const pin of pins)
      if (pin !== undefined && requestsOf(pin).some(isWanted)) yield { cid: pin.cid, pin }
  }
  let count = 0
  let newest: Array<FoundRequest & { phase: Phase }> = []
  const trim = (): void => {
    newest = newest.sort((a, b) => (a.request.created < b.request.created ? 1 : -1)).slice(0, limit)
  }
  for await (const status of statuses.of(subjects(), { signal })) {
    const [pin, phase] = [status.pin as Pin, phaseOf(status, roster)]
    if (!(phases.length > 0 ? phases : ['pinned']).includes(phase.status)) continue
    for (const request of requestsOf(pin).filter(isWanted)) {
      count++
      if (newest.push({ pin, request, phase }) > 2 * MAX_RESULTS) trim()
    }
  }
  trim()
  return { count, results: newest.map(({ pin, request, phase }) => statusJson(request, pin, phase, roster)) }
}
