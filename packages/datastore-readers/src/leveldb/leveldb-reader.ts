import { damaged } from '@stowage/datastore-level/internal'
import type { Format } from '../frame/engine.js'
import { ReaderDatastore, type ReaderOptions } from '../frame/reader-datastore.js'
import { LevelDbEngine } from './leveldb-engine.js'

const LEVELDB: Format = {
  name: 'LevelDB',
  kuboName: 'levelds',
  engine: (folder) => new LevelDbEngine(folder),
  damaged,
}

/** Reads the folder of a LevelDB, which Kubo or a `LevelDatastore` may be writing. It takes no lock and writes nothing. */
export class LevelDbReader extends ReaderDatastore {
  constructor(path: string, options: ReaderOptions = {}) {
    super(LEVELDB, path, options)
  }
}
