export { BadgerReader } from './badger/badger-reader.js'
export type { ReaderOptions } from './frame/reader-datastore.js'
export { LevelDbReader } from './leveldb/leveldb-reader.js'
export { PebbleReader } from './pebble/pebble-reader.js'
