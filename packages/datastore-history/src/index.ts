export type { HistoryBranch, HistoryOptions } from './history-branch.js'
export { HistoryDatastore, type HistoryDatastoreOptions } from './history-datastore.js'
export type { PruneOptions } from './prune.js'
export type { Version } from './version-store.js'
