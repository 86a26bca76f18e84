export type { ReaderOptions } from './frame/reader-datastore.js'
export { LevelDbReader } from './leveldb/leveldb-reader.js'
