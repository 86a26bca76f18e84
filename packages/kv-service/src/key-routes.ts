import { unlessMissing, WriteOrder } from '@stowage/datastore-core/internal'
import type { FastifyReply, FastifyRequest, Listener } from '@stowage/http/internal'
import { badRequest, Parameters, pathPart } from '@stowage/http/internal'
import {
  byKey,
  type Datastore,
  type Key,
  NotSupportedError,
  type Pair,
  supports,
} from '@stowage/interface-datastore'
import { type Condition, conditionIn, etagOf } from './conditions.js'
import { viewIn } from './history-routes.js'
import { KEY_ROUTE, type KeyUrls } from './key-urls.js'
import type { Locks } from './locks.js'
import { base64, limitIn, pageOf } from './page.js'

interface Change {
  key: Key
  value: Uint8Array | null
  ttl: number | undefined
  condition: Condition | undefined
}

export function keyRoutes(listener: Listener, store: Datastore, locks: Locks, urls: KeyUrls): void {
  const { app } = listener
  const keyIn = (request: FastifyRequest, view: Datastore): Promise<Key> =>
    urls.decode(pathPart(request, '*'), view)
  /** A store without `compareAndSwap` has only this server as its writer, so writes to one key are serialised here. */
  const order = supports(store, 'compareAndSwap') ? undefined : new WriteOrder()

  async function write(
    request: FastifyRequest,
    reply: FastifyReply,
    value: Uint8Array | null,
  ): Promise<object> {
    const given = new Parameters(request, ['branch', 'lock', 'token', ...(value === null ? [] : ['ttl'])])
    const view = viewIn(store, given)
    const change = {
      key: await keyIn(request, view),
      value,
      ttl: given.integer('ttl', 1),
      condition: conditionIn(request.headers),
    }
    const [name, token] = [given.text('lock'), given.integer('token')]
    if ((name === undefined) !== (token === undefined))
      throw badRequest('Give both lock and token, or neither.')

    const make = (target: Datastore): Promise<void> =>
      order === undefined ? apply(target, change) : order.run([change.key], () => apply(target, change))
    await (name === undefined || token === undefined ? make(view) : locks.guard({ name, token }, view, make))
    if (value !== null) reply.header('etag', etagOf(value))
    return { key: String(change.key) }
  }

  app.get(`${KEY_ROUTE}*`, async (request, reply) => {
    const view = viewIn(store, new Parameters(request, ['branch', 'at']))
    const value = await unlessMissing(keyIn(request, view).then((key) => view.get(key)))
    reply.header('cache-control', 'no-store')
    if (value === undefined) return reply.code(204).send()
    const body = Buffer.from(value.buffer, value.byteOffset, value.length)
    return reply.header('etag', etagOf(value)).type('application/octet-stream').send(body)
  })
  app.route({
    method: ['POST', 'PUT'],
    url: `${KEY_ROUTE}*`,
    handler: (request, reply) =>
      write(request, reply, (request.body as Buffer | undefined) ?? new Uint8Array()),
  })
  app.delete(`${KEY_ROUTE}*`, (request, reply) => write(request, reply, null))

  app.get('/v1/storage/keys', async (request, reply) => {
    const given = new Parameters(request, ['prefix', 'after', 'limit', 'values', 'branch', 'at'])
    const [after, limit] = [given.bytes('after'), limitIn(given)]
    const view = viewIn(store, given)
    const query = {
      prefix: given.text('prefix')?.replace(/^\/?/, '/'),
      range: after?.length ? await urls.rangeAfter(after, view) : {},
      orders: [byKey],
      limit: limit + 1,
      keysOnly: !given.flag('values'),
    }
    return await pageOf<Pair>(request, view.query(query, { signal: listener.signalOf(reply) }), {
      limit,
      show: ({ key, value }) => ({
        key: String(key),
        url: KEY_ROUTE + urls.encode(key),
        value: value && base64(value),
      }),
      cursor: ({ key }) => ['after', urls.encode(key)],
    })
  })
}

/** No write gets a signal. An aborted write can still take effect, after its lock and its key have been released. */
async function apply(store: Datastore, { key, value, ttl, condition }: Change): Promise<void> {
  if (ttl !== undefined) {
    if (condition !== undefined)
      throw badRequest('A write with a ttl cannot have a condition. Guard it with a lock.')
    if (!supports(store, 'expiry'))
      throw new NotSupportedError("This server's store has no expiry. Only etcd has, without history.")
    return void (await store.putWithTtl(key, value as Uint8Array, ttl))
  }
  while (condition !== undefined) {
    const current = await unlessMissing(store.get(key))
    condition(current)
    if (!supports(store, 'compareAndSwap')) break
    if (await store.compareAndSwap(key, current ?? null, value)) return
  }
  await (value === null ? store.delete(key) : store.put(key, value))
}
