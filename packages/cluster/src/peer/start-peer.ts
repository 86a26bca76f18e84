import { setTimeout as sleep } from 'node:timers/promises'
import { withLinkedSignal } from '@stowage/datastore-core/internal'
import { CleanupStack, Listener } from '@stowage/http/internal'
import { servePinningService } from '../api/pinning-service.js'
import { serveProxy } from '../api/proxy.js'
import { serveRest } from '../api/rest.js'
import { Operations } from '../operations/operations.js'
import { PinSet } from '../state/pin-set.js'
import { colleagueRoutes } from './colleague.js'
import { Duties } from './duties.js'
import { Leader } from './leader.js'
import { type PeerOptions, settingsOf } from './options.js'
import { assemble, type Parts } from './parts.js'
import { accessByProof } from './proofs.js'

const MAX_PEER_BODY_BYTES = 2 ** 20

export interface Peer extends AsyncDisposable {
  /** The peer id of its repo. */
  readonly id: string
  /** A cluster of one has no `peers`, and only a peer with Kubo has a `proxy`. */
  readonly urls: { api: string; pinning: string; proxy?: string; peers?: string }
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
    const { id, tracker, news, membership } = parts
    const duties = new Duties(settings.onError)
    const { signal } = duties
    await tracker.load({ signal })

    // Every port is taken before it joins, so that a peer which cannot start is never given a pin.
    let markReady = (): void => {}
    const ready = new Promise<void>((resolve) => {
      markReady = resolve
    })
    const listeners: Listener[] = []
    cleanup.add(() => duties.stop().then(() => membership.pause()))
    cleanup.add(() => Promise.all([markReady(), ...listeners.map((listener) => listener.close())]))
    const listen = (listener: Listener): Promise<string> => {
      listeners.push(listener)
      listener.app.addHook('onRequest', () => ready)
      return listener.listen()
    }
    const operations = new Operations(parts)
    const urls = {
      api: await listen(serveRest(operations)),
      pinning: await listen(servePinningService(operations)),
      ...(settings.kubo && { proxy: await listen(serveProxy(operations, settings.kubo)) }),
      ...(settings.etcd && { peers: await listen(servePeers(parts)) }),
    }

    await membership.join(
      { name: settings.name, url: urls.peers && (settings.advertise ?? urls.peers) },
      signal,
    )
    await news.subscribe(signal)
    const removed = startDuties(parts, duties)
    markReady()
    return { id, urls, removed }
  })
}

function servePeers({ id, own, settings }: Parts): Listener {
  const { peers: address, secret, onError } = settings
  const access = accessByProof(secret, id)
  const listener = new Listener({
    address,
    access,
    maxBodyBytes: MAX_PEER_BODY_BYTES,
    describe: (failure) => failure,
    onError,
  })
  colleagueRoutes(listener, own, secret)
  return listener
}

/** Resolves when the peer has left. */
function startDuties(parts: Parts, duties: Duties): Promise<void> {
  const { id, settings, news, tracker, membership } = parts
  const resync = (): void => duties.start((signal) => tracker.resync({ signal }))
  news.on('pin', (cid, pin) => tracker.consider(cid, pin))
  news.on('member', (changed) => changed === id && resync())
  news.on('arrival', () => tracker.retry())
  news.on('gap', resync)
  resync()

  duties.start((signal) => news.relay(signal))
  duties.start((signal) => membership.keepBeating(signal))
  duties.start((signal) => lead(parts, signal))
  duties.start(async (signal) => {
    for (;;) {
      await sleep(settings.resyncInterval, undefined, { signal })
      await tracker.audit({ signal })
    }
  })
  return new Promise((resolve) => duties.start((signal) => membership.awaitDeparture(signal).then(resolve)))
}

/** Waits for its turn to lead. Etcd refuses the writes of one that has lost it. */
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
