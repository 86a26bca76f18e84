// What Stowage's own packages share. It is not public, and may change in any release.
export { ReaderDatastore, snapshotsOf } from './frame/reader-datastore.js'
