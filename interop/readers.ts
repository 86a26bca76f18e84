import { BadgerReader, LevelDbReader, PebbleReader } from '@stowage/datastore-readers'
import { onTestFinished } from 'vitest'

export const READERS = {
  leveldb: LevelDbReader,
  pebble: PebbleReader,
  pebble1: PebbleReader,
  badger: BadgerReader,
}

/** Takes the name of an `Engine`. The reader is closed when the running test ends. */
export async function openReader(name, path, options = {}) {
  const reader = new READERS[name](path, options)
  await reader.open()
  onTestFinished(() => reader.close())
  return reader
}
