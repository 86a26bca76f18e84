import { quote } from '@stowage/datastore-core/internal'
import type { FastifyReply, FastifyRequest } from '@stowage/http/internal'
import {
  asLines,
  badRequest,
  clientMessage,
  type Listener,
  linesIn,
  Parameters,
  pathText,
  UPLOAD_IDLE_TIMEOUT,
  uploadIn,
  uploadsIn,
} from '@stowage/http/internal'
import type { Operations } from '../operations/operations.js'
import type { Status, StatusOptions } from '../operations/statuses.js'
import { blockRoute } from '../reading/block-route.js'
import { cidOf, isDirectForAdmin, type Pin } from '../state/pin.js'
import type { Member } from '../state/roster.js'
import { rebalance } from '../upkeep/rebalance.js'
import { VERSION } from '../version.js'
import { exportPins, importPins } from './backup.js'
import { customerRoutes, tokenRoutes } from './customer-routes.js'
import { guardedListener } from './guard.js'
import { healthRoutes, monitorRoutes } from './monitor.js'
import { formatIn, isLocal, listIn, termsIn } from './options.js'
import { idJson, pinInfoJson, pinJson } from './shapes.js'

const STATUSES = [
  ...['pinned', 'pinning', 'pin_queued', 'pin_error', 'unpinned', 'unpinning', 'unpin_queued', 'unpin_error'],
  ...['remote', 'cluster_error', 'unexpectedly_unpinned', 'sharded', 'undefined', 'error', 'queued'],
]

/** IPFS Cluster's REST API. */
export function serveRest(operations: Operations): Listener {
  const listener = guardedListener(operations.parts, 'api', {
    describe: ({ status, message }) => ({ code: status, message }),
  })
  monitorRoutes(listener, operations)
  healthRoutes(listener, operations)
  blockRoute(listener, operations.content)
  for (const add of [peerRoutes, pinRoutes, statusRoutes, transferRoutes, tokenRoutes, customerRoutes])
    add(listener, operations)
  return listener
}

function peerRoutes(listener: Listener, { parts, statuses }: Operations): void {
  const { app } = listener
  const { roster, membership, peerClients } = parts
  const show = (member: Member): object => idJson(member, roster)
  app.get('/version', async () => ({ version: VERSION }))
  app.get(
    '/id',
    async () => statuses.targets(true).map(show)[0] ?? Promise.reject(badRequest('This peer has left.')),
  )
  app.get('/peers', async (_, reply) => {
    // While etcd cannot be reached the roster may be out of date, so the request fails.
    await parts.pinSet.assertIntact({ signal: listener.signalOf(reply) })
    await listener.stream(reply, asLines(roster.staying, show))
  })
  app.post('/peers', () =>
    Promise.reject(badRequest('A peer joins by itself, when it is started with the same etcd and secret.')),
  )
  app.delete('/peers/:peer', (request, reply) =>
    membership.remove(pathText(request, 'peer')).then(() => reply.code(204).send()),
  )

  // One JSON value, written as the blocks are removed.
  async function* collected(members: Member[], signal: AbortSignal): AsyncGenerator<string> {
    yield '{"peer_map":{'
    for (const [at, member] of members.entries()) {
      yield `${at > 0 ? ',' : ''}"${member.id}":{"peer":"${member.id}","peername":${JSON.stringify(member.name)},"keys":[`
      let count = 0
      try {
        for await (const key of peerClients.at(member).gc({ signal }))
          yield `${count++ > 0 ? ',' : ''}${JSON.stringify({ key })}`
        yield ']}'
      } catch (error) {
        yield `],"error":${JSON.stringify(clientMessage(error))}}`
      }
    }
    yield '}}\n'
  }
  app.post('/ipfs/gc', (request, reply) =>
    listener.stream(
      reply,
      collected(statuses.targets(isLocal(new Parameters(request))), listener.signalOf(reply)),
    ),
  )
}

function pinRoutes(listener: Listener, operations: Operations): void {
  const { app } = listener
  const { parts, pinning } = operations
  async function pin(request: FastifyRequest, cid: string): Promise<Pin> {
    const given = new Parameters(request)
    const [terms, former] = [pinning.termsOf(termsIn(given)), given.text('pin-update')]
    if (!former) return await pinning.pin(cid, terms)
    const old = await pinning.get(cidOf(former))
    const { min, max, metadata, allocations } = old
    const changed = {
      direct: isDirectForAdmin(old),
      name: terms.name || old.name,
      expiresAt: terms.expiresAt ?? old.expiresAt,
      origins: terms.origins,
      preferred: terms.preferred.length > 0 ? terms.preferred : old.preferred,
    }
    return await pinning.pin(cid, { min, max, metadata, ...changed }, allocations)
  }

  const routes = {
    '/pins/:cid': '',
    '/pins/ipfs/*': '/ipfs/',
    '/pins/ipns/*': '/ipns/',
    '/pins/ipld/*': '/ipld/',
  }
  for (const [route, start] of Object.entries(routes)) {
    const cidIn = (request: FastifyRequest, reply: FastifyReply): Promise<string> =>
      pinning.resolve(start + pathText(request, start === '' ? 'cid' : '*'), {
        signal: listener.signalOf(reply),
      })
    app.post(route, async (request, reply) => pinJson(await pin(request, await cidIn(request, reply))))
    app.delete(route, async (request, reply) => pinJson(await pinning.unpin(await cidIn(request, reply))))
  }

  app.post('/allocations/rebalance', (request, reply) => {
    const dryRun = new Parameters(request, ['dry-run']).flag('dry-run') === true
    return listener.stream(reply, asLines(rebalance(parts, { dryRun, signal: listener.signalOf(reply) })))
  })
  app.get('/allocations/:cid', async (request) => pinJson(await pinning.get(cidOf(pathText(request, 'cid')))))
  app.get('/allocations', (request, reply) => {
    const types = listIn(new Parameters(request, ['filter', 'local']), 'filter')
    const unknown = types.find(
      (type) => !['all', 'pin', 'meta-pin', 'clusterdag-pin', 'shard-pin'].includes(type),
    )
    if (unknown !== undefined) throw badRequest(`${quote(unknown)} is not a type of pin.`)
    const isWanted = types.length === 0 || types.includes('all') || types.includes('pin')
    return listener.stream(reply, asLines(isWanted ? exportPins(operations, listener.signalOf(reply)) : []))
  })
}

function statusRoutes(listener: Listener, { parts, statuses }: Operations): void {
  const { app } = listener
  const show = (status: Status): object => pinInfoJson(status, parts.roster)
  const optionsIn = (request: FastifyRequest, reply: FastifyReply): StatusOptions => ({
    local: isLocal(new Parameters(request)),
    signal: listener.signalOf(reply),
  })

  app.get('/pins', (request, reply) => {
    const [given, options] = [new Parameters(request, ['filter', 'cids', 'local']), optionsIn(request, reply)]
    const [cids, filter] = [
      listIn(given, 'cids').map(cidOf),
      listIn(given, 'filter').filter((one) => one !== 'undefined'),
    ]
    const unknown = filter.find((one) => !STATUSES.includes(one))
    if (unknown !== undefined)
      throw badRequest(`${quote(unknown)} is not a status. Use ${STATUSES.join(', ')}.`)
    const matches = ({ status }: { status: string }): boolean =>
      filter.some((one) => status === one || (status.endsWith(`_${one}`) && /error|queued/.test(one)))
    async function* listed(): AsyncGenerator<Status> {
      const found =
        cids.length > 0 ? statuses.ofCids(cids, { ...options, verify: true }) : statuses.all(options)
      for await (const status of found)
        if (filter.length === 0 || [...status.peers.values()].some(matches)) yield status
    }
    return listener.stream(reply, asLines(listed(), show))
  })
  app.get('/pins/:cid', async (request, reply) =>
    show(await statuses.one(cidOf(pathText(request, 'cid')), optionsIn(request, reply))),
  )
  app.post('/pins/recover', (request, reply) => {
    const options = optionsIn(request, reply)
    return listener.stream(
      reply,
      asLines(statuses.ofCids(statuses.recover(undefined, options), options), show),
    )
  })
  app.post('/pins/:cid/recover', async (request, reply) => {
    const [cid, options] = [cidOf(pathText(request, 'cid')), optionsIn(request, reply)]
    for await (const _ of statuses.recover(cid, options));
    return show(await statuses.one(cid, options))
  })
}

function transferRoutes(listener: Listener, operations: Operations): void {
  const { app } = listener
  const { parts, uploads } = operations
  const { maxUploadBytes } = parts.settings
  app.post('/add', async (request, reply) => {
    const given = new Parameters(request)
    const terms = { ...termsIn(given), direct: false }
    const entries = uploadsIn(request.headers['content-type'], uploadIn(request, maxUploadBytes))
    const added = uploads.add(entries, { format: formatIn(given), terms, signal: listener.signalOf(reply) })
    if (given.flag('stream-channels') !== false)
      return await listener.stream(reply, asLines(added), { drainTimeout: UPLOAD_IDLE_TIMEOUT })
    const all = []
    for await (const item of added) all.push(item)
    return all
  })

  // IPFS Cluster has no such route. It imports the lines that GET /allocations gives.
  app.post('/allocations', (request, reply) =>
    importPins(operations, linesIn(uploadIn(request, maxUploadBytes)), listener.signalOf(reply)),
  )
}
