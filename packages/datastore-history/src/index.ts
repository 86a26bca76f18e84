export type { Version } from './archive.js'
export type { HistoryBranch, HistoryOptions } from './history-branch.js'
export { HistoryDatastore, type HistoryDatastoreOptions } from './history-datastore.js'
export type { PruneOptions } from './prune.js'
