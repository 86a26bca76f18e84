import type { Format } from '../frame/engine.js'
import { ReaderDatastore, type ReaderOptions } from '../frame/reader-datastore.js'
import { PebbleEngine } from './pebble-engine.js'

const PEBBLE: Format = {
  name: 'pebble database',
  kuboName: 'pebbleds',
  engine: (folder) => new PebbleEngine(folder),
}

/** Reads the folder of a pebble database, which Kubo may be writing. It takes no lock and writes nothing. */
export class PebbleReader extends ReaderDatastore {
  constructor(path: string, options: ReaderOptions = {}) {
    super(PEBBLE, path, options)
  }
}
