import type { Claim, EtcdDatastore, LockOptions } from '@stowage/datastore-etcd'
import type { Datastore } from '@stowage/interface-datastore'

/** The locks of a service. Its clients renew them. */
export interface Locks {
  acquire(name: string, options: LockOptions): Promise<Claim>
  isHeld(claim: Claim): Promise<boolean>
  renew(claim: Claim): Promise<void>
  release(claim: Claim): Promise<void>
  /** Makes a write to a store only if the claim holds its lock until that has been applied. */
  guard<T>(claim: Claim, store: Datastore, write: (store: Datastore) => Promise<T>): Promise<T>
  close(): Promise<void>
}

export function locksIn(etcd: EtcdDatastore): Locks {
  return {
    ...etcd.locks,
    acquire: (name, options) => etcd.locks.acquire(name, { ...options, autoRenew: false }),
    guard: (claim, _store, write) => write(etcd.fencedBy(claim)),
    close: async () => {},
  }
}
