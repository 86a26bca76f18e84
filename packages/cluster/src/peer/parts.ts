import { join } from 'node:path'
import type { BaseDatastore } from '@stowage/datastore-core'
import type { CleanupStack } from '@stowage/http/internal'
import { HttpClient } from '@stowage/http/internal'
import { Repo } from '@stowage/repo'
import { EmbeddedStore } from '../state/embedded-store.js'
import { News } from '../state/news.js'
import { PinSet } from '../state/pin-set.js'
import { enterCluster, PEERS, PULSES } from '../state/records.js'
import { Roster } from '../state/roster.js'
import { formatsOf } from '../storage/complete.js'
import { Copies } from '../storage/copies.js'
import { KuboStorage } from '../storage/kubo-storage.js'
import { RepoStorage } from '../storage/repo-storage.js'
import type { Storage } from '../storage/storage.js'
import type { Colleague } from './colleague.js'
import { Colleagues } from './colleagues.js'
import { Membership } from './membership.js'
import type { Settings } from './options.js'
import { Tracker } from './tracker.js'

/** All that one peer is made of. */
export interface Parts {
  id: string
  clusterId: string
  settings: Settings
  caller: HttpClient
  repo: Repo
  storage: Storage
  store: BaseDatastore
  pinSet: PinSet
  roster: Roster
  news: News
  own: Colleague
  colleagues: Colleagues
  tracker: Tracker
  membership: Membership
}

/** Opens the peer's stores. Nothing runs yet. */
export async function assemble(settings: Settings, cleanup: CleanupStack): Promise<Parts> {
  const { data, etcd, kubo, secret, stallTimeout, peerTimeout } = settings
  const caller = new HttpClient()
  cleanup.add(() => caller.close())
  const repo = settings.repo ?? new Repo(join(data, 'repo'))
  if (!(await repo.exists())) await repo.init()
  await repo.open()
  cleanup.add(() => repo.close())
  const store = etcd ?? new EmbeddedStore(join(data, 'pinset'))
  await store.open()
  cleanup.add(() => store.close())
  // Nothing lapses there, and the repo may be another than last time.
  for (const under of etcd ? [] : [PEERS, PULSES])
    for await (const _ of store.deleteMany(store.queryKeys({ under })));

  const { id } = await new RepoStorage(repo).identity()
  const storage = kubo === undefined ? new RepoStorage(repo) : new KuboStorage(kubo, caller, stallTimeout)
  const clusterId = await enterCluster(store, secret)
  const [pinSet, roster] = [new PinSet(store, clusterId), new Roster(settings.allocateBy, peerTimeout)]
  const own: Colleague = {
    block: (cid, options) => storage.get(cid, options),
    reports: (cids, options) => tracker.reports(cids, options),
    check: (copy, options) => tracker.check(copy, options),
    recover: (cid, options) => tracker.recover(cid, options),
    gc: (options) => storage.gc(options),
  }
  const colleagues = new Colleagues(id, own, roster, { caller, secret, stallTimeout }, settings.onError)
  const copies = new Copies(storage, clusterId)
  const tracker: Tracker = new Tracker({
    id,
    pinSet,
    roster,
    colleagues,
    storage,
    copies,
    formats: formatsOf(repo),
  })
  cleanup.add(() => tracker.close())
  const countPins = (): number => tracker.counts.held + tracker.counts.unsettled
  const membership = new Membership({ id, store, pinSet, roster, storage, peerTimeout, countPins })
  const news = new News(store, roster)
  return {
    id,
    clusterId,
    settings,
    caller,
    repo,
    storage,
    store,
    pinSet,
    roster,
    news,
    own,
    colleagues,
    tracker,
    membership,
  }
}
