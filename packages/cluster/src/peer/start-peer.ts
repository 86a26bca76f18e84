import { setTimeout as sleep } from 'node:timers/promises'
import { withLinkedSignal } from '@stowage/datastore-core/internal'
import { CleanupStack, isCertifiedFor, Listener } from '@stowage/http/internal'
import { servePinningService } from '../api/pinning-service.js'
import { serveProxy } from '../api/proxy.js'
import { serveRest } from '../api/rest.js'
import { blockRoutes } from '../copying/block-routes.js'
import { Operations } from '../operations/operations.js'
import { enclosingPinRoute } from '../reading/enclosing-pins.js'
import { startGateway } from '../reading/gateway.js'
import { PinSet } from '../state/pin-set.js'
import { startUpkeep } from '../upkeep/upkeep.js'
import { BackgroundJobs } from './background-jobs.js'
import { Leader } from './leader.js'
import { type PeerOptions, settingsOf } from './options.js'
import { assemble, type Parts } from './parts.js'
import { peerApiRoutes } from './peer-routes.js'
import { accessByProof } from './proofs.js'

const MAX_PEER_BODY_BYTES = 2 ** 20

export interface Peer extends AsyncDisposable {
  /** The peer id of its repo. */
  readonly id: string
  /** A cluster of one has no `peers`, only a peer with Kubo has a `proxy`, and `gateway` needs `listen.gateway`. */
  readonly urls: { api: string; pinning: string; proxy?: string; peers?: string; gateway?: string }
  /** Resolves when the peer has been removed from the cluster and has nothing left to hand over. Close it then. */
  readonly removed: Promise<void>
  /** Stops it. It stays a member, and its pins stay in its storage. Can be repeated. */
  close(): Promise<void>
}

/** Runs a peer of a pinning cluster. Resolves once it has joined and is listening. */
export async function startPeer(options: PeerOptions = {}): Promise<Peer> {
  const settings = settingsOf(options)
  return await CleanupStack.starting(async (cleanup) => {
    const parts = await assemble(settings, cleanup)
    const { id, tracker, watcher, membership } = parts
    const jobs = new BackgroundJobs(settings.onError)
    const { signal } = jobs
    await tracker.load({ signal })

    // Every port is taken before it joins, so that a peer which cannot start is never given a pin.
    let markReady = (): void => {}
    const ready = new Promise<void>((resolve) => {
      markReady = resolve
    })
    const listeners: Array<Pick<Listener, 'close'>> = []
    cleanup.add(() => jobs.stop().then(() => membership.pause()))
    cleanup.add(() => Promise.all([markReady(), ...listeners.map((listener) => listener.close())]))
    const listen = (listener: Listener): Promise<string> => {
      listeners.push(listener)
      listener.app.addHook('onRequest', () => ready)
      return listener.listen()
    }
    const operations = new Operations(parts)
    const gateway =
      settings.gateway && (await startGateway(parts, operations.content, settings.gateway, ready))
    if (gateway) listeners.push(gateway)
    const urls = {
      api: await listen(serveRest(operations)),
      pinning: await listen(servePinningService(operations)),
      ...(settings.kubo && { proxy: await listen(serveProxy(operations, settings.kubo)) }),
      ...(settings.etcd && { peers: await listen(servePeers(parts)) }),
      ...(gateway && { gateway: gateway.url }),
    }

    const url = urls.peers && (settings.advertise ?? urls.peers)
    // This is only a warning, since a proxy with another certificate may stand at that URL.
    if (url && settings.tls && !isCertifiedFor(settings.tls, new URL(url)))
      settings.onError(
        new Error(
          `The other peers call this one at ${url}, which its certificate does not name. Set advertise, or renew the certificate.`,
        ),
      )
    await membership.join({ name: settings.name, url }, signal)
    await watcher.subscribe(signal)
    const removed = startJobs(parts, jobs)
    markReady()
    return { id, urls, removed }
  })
}

function servePeers(parts: Parts): Listener {
  const { id, own, settings, storage, repo } = parts
  const { peers: address, secret, tls, onError } = settings
  const access = accessByProof(secret, id)
  const listener = new Listener({
    address,
    access,
    tls,
    maxBodyBytes: MAX_PEER_BODY_BYTES,
    describe: (failure) => failure,
    onError,
  })
  peerApiRoutes(listener, own, secret)
  blockRoutes(listener, storage, repo.blocks.formats, settings)
  enclosingPinRoute(listener, parts)
  return listener
}

/** Starts the background jobs. Resolves when the peer has left the cluster. */
function startJobs(parts: Parts, jobs: BackgroundJobs): Promise<void> {
  const { id, settings, watcher, tracker, membership } = parts
  const resync = (): void => jobs.start((signal) => tracker.resync({ signal }))
  watcher.on('pin', (cid, pin) => tracker.consider(cid, pin))
  watcher.on('member', (changed) => changed === id && resync())
  watcher.on('arrival', () => tracker.retry())
  watcher.on('gap', resync)
  resync()

  jobs.start((signal) => watcher.relay(signal))
  jobs.start((signal) => membership.sendHeartbeats(signal))
  jobs.start((signal) => lead(parts, signal))
  if (settings.token === undefined) jobs.start((signal) => parts.customers.tokens.awaitFirstCustomer(signal))
  startUpkeep(parts, jobs)
  jobs.start(async (signal) => {
    for (;;) {
      await sleep(settings.resyncInterval, undefined, { signal })
      await tracker.audit({ signal })
    }
  })
  return new Promise((resolve) => jobs.start((signal) => membership.awaitDeparture(signal).then(resolve)))
}

/** Waits for the leader's lock, and then leads. etcd refuses the writes of a peer that has lost the lock. */
async function lead(parts: Parts, signal: AbortSignal): Promise<unknown> {
  const { etcd, peerTimeout } = parts.settings
  if (etcd === undefined) return await new Leader(parts).run(signal)
  const lock = await etcd.locks.acquire('leader', { ttl: peerTimeout, wait: Infinity, signal })
  const store = etcd.fencedBy(lock)
  const leader = new Leader({ ...parts, store, pinSet: new PinSet(store, parts.clusterId) })
  try {
    return await withLinkedSignal([signal, lock.signal], (either) => leader.run(either as AbortSignal))
  } catch (error) {
    throw lock.signal.aborted ? new Error(`This peer no longer leads. ${lock.signal.reason.message}`) : error
  } finally {
    // If etcd cannot be told, the lease runs out.
    await Promise.allSettled([lock.release()])
  }
}
