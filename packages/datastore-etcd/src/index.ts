export { type CounterOptions, EtcdDatastore } from './etcd-datastore.js'
export type { EtcdLocks, NamedLock } from './locks/locks.js'
export type { Claim, LockOptions } from './locks/terms.js'
export type { EtcdOptions } from './options.js'
