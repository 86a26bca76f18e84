import type { Format } from '../frame/engine.js'
import { ReaderDatastore, type ReaderOptions } from '../frame/reader-datastore.js'
import { BadgerEngine } from './badger-engine.js'

const BADGER: Format = {
  name: 'badger database',
  kuboName: 'badgerds',
  engine: (folder) => new BadgerEngine(folder),
}

/** Reads the folder of a badger 1 database, which Kubo may be writing. It takes no lock and writes nothing. */
export class BadgerReader extends ReaderDatastore {
  constructor(path: string, options: ReaderOptions = {}) {
    super(BADGER, path, options)
  }
}
