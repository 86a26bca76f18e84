import { MemoryDatastore, PartitionedDatastore } from '@stowage/datastore-core'
import { checkOptions, checkStore, mapConcurrently, unlessMissing } from '@stowage/datastore-core/internal'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import type { Registry } from '@stowage/http/internal'
import {
  accessBy,
  addGauge,
  addMetrics,
  addressOf,
  CleanupStack,
  checkTls,
  HEALTH_TIMEOUT,
  Listener,
} from '@stowage/http/internal'
import {
  type Datastore,
  InvalidParametersError,
  Key,
  OpenFailedError,
  supports,
} from '@stowage/interface-datastore'
import { historyRoutes } from './history-routes.js'
import { keyRoutes } from './key-routes.js'
import { KeyUrls } from './key-urls.js'
import { LocalLocks } from './local-locks.js'
import { lockRoutes } from './lock-routes.js'
import { locksIn } from './locks.js'
import { partitionRoutes } from './partition-routes.js'

/** How many keys `/health` looks up in a partitioned store: enough that each of a few partitions gets one. */
const PARTITION_PROBES = 64

export interface ServeOptions {
  /** The service opens and closes it. */
  store: Datastore
  /** A port or `HOST:PORT`. The default is `127.0.0.1:7070`, and the port 0 takes a free one. */
  listen?: string | undefined
  /** Every request but `/health` has to bring it. An address other than loopback needs one. */
  token?: string | undefined
  /** With it, the service speaks HTTPS only. Both are text in PEM, and `cert` may go on with the chain to its authority. */
  tls?: { cert: string; key: string } | undefined
  /** The default is 1 MiB. */
  maxBodyBytes?: number | undefined
  /** Keeps the locks over a restart, unless `store` is an `EtcdDatastore`, which has its own. The default is memory. */
  lockStore?: Datastore | undefined
  /** For a `PartitionedDatastore`: the store for a name that a client asks to add. */
  findPartition?: { method(name: string): Datastore | undefined }['method'] | undefined
  /** Hears of failures that are not a client's fault. */
  onError?: { method(error: Error): void }['method'] | undefined
}

export interface Service extends AsyncDisposable {
  readonly url: string
  /** Lets the requests in flight finish, for up to 10 seconds, and closes the stores. Can be repeated. */
  close(): Promise<void>
}

/** Puts a store and named locks behind HTTP. Resolves once it is listening. */
export async function serve(options: ServeOptions): Promise<Service> {
  checkOptions('the options of serve', options, {
    store: 'any',
    listen: 'string',
    token: 'string',
    tls: 'any',
    maxBodyBytes: 'number',
    lockStore: 'any',
    findPartition: 'function',
    onError: 'function',
  })
  const {
    listen = '7070',
    token,
    maxBodyBytes = 2 ** 20,
    lockStore = new MemoryDatastore(),
    onError = () => {},
  } = options
  const store = checkStore(options.store, 'serve')
  if (!Number.isSafeInteger(maxBodyBytes) || maxBodyBytes < 1)
    throw new InvalidParametersError(`maxBodyBytes is a whole number from 1, not ${maxBodyBytes}.`)
  if (options.tls !== undefined) checkOptions('tls', options.tls, { cert: 'any', key: 'any' })
  const tls = options.tls && checkTls(options.tls)
  const address = addressOf(listen)
  const access = accessBy(token, address)

  return await CleanupStack.starting(async (cleanup) => {
    await store.open()
    cleanup.add(() => store.close())
    if (store instanceof EtcdDatastore) await refuseHistory(store)
    const locks =
      store instanceof EtcdDatastore
        ? locksIn(store)
        : await LocalLocks.in(checkStore(lockStore, 'lockStore'), onError)
    cleanup.add(() => locks.close())

    const describe = ({ message, code }: { message: string; code: string }): object => ({
      error: message,
      code,
    })
    const listener = new Listener({ address, tls, access, maxBodyBytes, describe, onError })
    cleanup.add(() => listener.close())
    addGauges(addMetrics(listener.app), store)
    addHealth(listener, store)
    const urls = new KeyUrls()
    keyRoutes(listener, store, locks, urls)
    historyRoutes(listener, store, urls)
    lockRoutes(listener, locks)
    partitionRoutes(listener, store, options.findPartition)
    return { url: await listener.listen() }
  })
}

/** A history has its own layout of keys, so served as a plain store it would seem to have lost them all. */
async function refuseHistory(store: Datastore): Promise<void> {
  const format = await unlessMissing(store.get(new Key('/format')))
  if (!new TextDecoder().decode(format).startsWith('stowage-history ')) return
  throw new OpenFailedError(
    'That prefix of etcd holds a history. Set history = true, or choose another prefix.',
  )
}

/** `/health` needs no token. So it gives no reason for a failure, and concurrent requests share one probe of the store. */
function addHealth({ app }: Listener, store: Datastore): void {
  const count = store instanceof PartitionedDatastore ? PARTITION_PROBES : 1
  const probes = Array.from({ length: count }, (_, n) => new Key(`/health/${n}`))
  let probing: Promise<boolean> | undefined
  async function probe(): Promise<boolean> {
    const signal = AbortSignal.timeout(HEALTH_TIMEOUT)
    const [{ status }] = await Promise.allSettled([
      mapConcurrently(probes, (key) => store.has(key, { signal })),
    ])
    probing = undefined
    return status === 'fulfilled'
  }
  app.get('/health', async (_, reply) => {
    probing ??= probe()
    const healthy = await probing
    return reply.code(healthy ? 200 : 503).send({ healthy })
  })
}

function addGauges(registry: Registry, store: Datastore): void {
  const gauge = addGauge.bind(undefined, registry)
  // A failure of the store must not fail the other metrics.
  if (supports(store, 'diskUsage'))
    gauge('store_bytes', 'What the store takes up on disk, or NaN if it cannot tell.', () =>
      store.diskUsage().catch(() => Number.NaN),
    )
  if (!(store instanceof PartitionedDatastore)) return
  gauge('partitions', 'How many partitions there are.', () => store.status().members.length)
  gauge('partitions_changing', '1 while a change of partitions is unfinished.', () =>
    Number('change' in store.status()),
  )
  gauge('partitions_change_failed', '1 if that change has stopped.', () =>
    Number(store.status().change?.error !== undefined),
  )
}
