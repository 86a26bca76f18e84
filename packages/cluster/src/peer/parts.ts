import { join } from 'node:path'
import type { BaseDatastore } from '@stowage/datastore-core'
import type { CleanupStack, HttpClient } from '@stowage/http/internal'
import { Repo } from '@stowage/repo'
import { ExplainingClient } from '../api/explaining-client.js'
import { Sources } from '../copying/sources.js'
import { Customers } from '../customers/customers.js'
import { ChangeWatcher } from '../state/change-watcher.js'
import { EmbeddedStore } from '../state/embedded-store.js'
import { PinSet } from '../state/pin-set.js'
import { enterCluster, HEARTBEATS, PEERS } from '../state/records.js'
import { Roster } from '../state/roster.js'
import { Copies } from '../storage/copies.js'
import { KuboStorage } from '../storage/kubo-storage.js'
import { RepoStorage } from '../storage/repo-storage.js'
import type { Storage } from '../storage/storage.js'
import { EventLog } from '../upkeep/event-log.js'
import { Scrub } from '../upkeep/scrub.js'
import { Membership } from './membership.js'
import type { Settings } from './options.js'
import type { PeerClient } from './peer-client.js'
import { PeerClients } from './peer-clients.js'
import { lockOutOtherPeers } from './peer-lock.js'
import { PeerTransport } from './peer-transport.js'
import { Tracker } from './tracker.js'

/** All that one peer is made of. */
export interface Parts {
  id: string
  clusterId: string
  settings: Settings
  httpClient: HttpClient
  repo: Repo
  storage: Storage
  store: BaseDatastore
  pinSet: PinSet
  roster: Roster
  customers: Customers
  watcher: ChangeWatcher
  own: PeerClient
  peerClients: PeerClients
  sources: Sources
  tracker: Tracker
  membership: Membership
  events: EventLog
  scrub: Scrub
}

/** Opens the peer's stores. Nothing runs yet. */
export async function assemble(settings: Settings, cleanup: CleanupStack): Promise<Parts> {
  const { data, etcd, kubo, secret, stallTimeout, peerTimeout } = settings
  const httpClient = new ExplainingClient(settings.ca, "this peer's tls.ca")
  cleanup.add(() => httpClient.close())
  const repo = settings.repo ?? new Repo(join(data, 'repo'), { shared: true })
  if (!(await repo.exists())) await repo.init()
  await repo.open()
  cleanup.add(() => repo.close())
  cleanup.add(await lockOutOtherPeers(repo))
  const store = etcd ?? new EmbeddedStore(join(data, 'pinset'))
  await store.open()
  cleanup.add(() => store.close())
  // The embedded store has no expiry, and the peer's id may have changed with its repo, so the old records are deleted.
  for (const under of etcd ? [] : [PEERS, HEARTBEATS])
    for await (const _ of store.deleteMany(store.queryKeys({ under })));

  const { id } = await new RepoStorage(repo).identity()
  const storage = kubo === undefined ? new RepoStorage(repo) : new KuboStorage(kubo, httpClient, stallTimeout)
  const clusterId = await enterCluster(store, secret)
  const [pinSet, roster] = [new PinSet(store, clusterId), new Roster(settings.allocateBy, peerTimeout)]
  const customers = new Customers({ store, pinSet, settings })
  const own: PeerClient = {
    reports: (cids, options) => tracker.reports(cids, options),
    check: (copy, options) => tracker.check(copy, options),
    recover: (cid, options) => tracker.recover(cid, options),
    gc: (options) => tracker.gc(options),
  }
  const [transport, { formats }] = [new PeerTransport(httpClient, secret), repo.blocks]
  const sources = new Sources({ id, roster, transport, formats, settings })
  const peerClients = new PeerClients({ id, own, roster, transport, onError: settings.onError })
  const copies = new Copies(storage, clusterId)
  const tracker: Tracker = new Tracker({
    id,
    pinSet,
    roster,
    peerClients,
    storage,
    copies,
    formats,
    sources,
    customers,
  })
  const events = new EventLog(settings)
  const scrub = new Scrub({ settings, repo, storage, tracker, events })
  cleanup.add(() => events.flush())
  cleanup.add(() => tracker.close())
  const countPins = (): number => tracker.counts.held + tracker.counts.unsettled
  const membership = new Membership({ id, store, pinSet, roster, storage, peerTimeout, countPins })
  const watcher = new ChangeWatcher(store, roster)
  return {
    id,
    clusterId,
    settings,
    httpClient,
    repo,
    storage,
    store,
    pinSet,
    roster,
    customers,
    watcher,
    own,
    peerClients,
    sources,
    tracker,
    membership,
    events,
    scrub,
  }
}
