// What the writer stores. A value follows from its key's number and its version, so a check needs no copy of it.
import { Key } from '@stowage/interface-datastore'
import { blockOf } from '../contents.js'

/** Small, so that a writer seals and compacts many times in its short life. */
export const SEGMENT_BYTES = 32 * 1024

/** Most are multihashes. The store keeps the others in another form. */
export const KEYS = Array.from({ length: 400 }, (_, number) =>
  number % 5 === 0 ? new Key(`/other/${number}`) : Key.fromBinary(blockOf(number).cid.multihash.bytes),
)

export function valueAt(number, version) {
  const size = number % 97 === 0 ? 50_000 : 40 + ((number * 31 + version * 7) % 2000)
  return Buffer.alloc(size, `${version} of ${number};`)
}

export const versionOf = (value) => Number.parseInt(Buffer.from(value.subarray(0, 20)).toString(), 10)
