import * as readers from '@stowage/datastore-readers'
import { onTestFinished } from 'vitest'

export const READERS = {
  leveldb: readers.LevelDbReader,
  pebble: readers.PebbleReader,
  badger: readers.BadgerReader,
}

/** Takes the name of an `Engine`. The reader is closed when the running test ends. */
export async function openReader(name, path, options = {}) {
  const reader = new READERS[name](path, options)
  await reader.open()
  onTestFinished(() => reader.close())
  return reader
}
