import {
  CHECKSUM_BYTES,
  Checksum,
  type Extent,
  extentIn,
  MalformedError,
  Reader,
} from '@stowage/datastore-level/internal'
import { Unsupported } from '../frame/findings.js'

// A footer has the kind of the table's checksums (1 byte) and the positions of two index blocks (40). Then come
// attributes (4, from version 7), its own checksum (4, from version 6), the version (4) and a magic number (8).

export const MAX_FOOTER_BYTES = 61
const [PEBBLE_MAGIC, ROCKSDB_MAGIC] = [0xb3aa9ff0b3aa9ff0n, 0x88e241b785f4cff7n]
const [CRC32C, XXHASH64] = [1, 3]
const TAIL_BYTES = 12

/** The version of the table format with which each feature came. */
export const SINCE = {
  valuePrefixes: 3,
  columnarBlocks: 5,
  footerChecksum: 6,
  columnarMetaIndex: 6,
  attributes: 7,
  columnarProperties: 7,
}
const NEWEST_VERSION = 7

export interface Footer {
  /** 0 for RocksDB's format, which pebble wrote before its own. */
  version: number
  meta: Extent
  index: Extent
}

/** Takes the last `MAX_FOOTER_BYTES` of a table, and its size. */
export function footerIn(tail: Buffer, size: number): Footer {
  const version = versionIn(tail)
  const isSummed = version >= SINCE.footerChecksum
  const footer = tail.subarray((isSummed ? 0 : 4) + (version >= SINCE.attributes ? 0 : 4))
  if (isSummed) {
    const at = footer.length - TAIL_BYTES - CHECKSUM_BYTES
    const sum = new Checksum().add(footer.subarray(0, at)).add(footer.subarray(-TAIL_BYTES))
    if (sum.value !== footer.readUInt32LE(at)) throw new MalformedError('the footer fails its checksum')
  }
  const fields = new Reader(footer)
  const checksums = fields.byte()
  if (checksums === XXHASH64) throw new Unsupported('xxHash checksums')
  const [meta, index] = [extentIn(fields), extentIn(fields)]
  if (checksums !== CRC32C || meta.end + CHECKSUM_BYTES !== size - footer.length || index.end > meta.start)
    throw new MalformedError('the footer is altered')
  return { version, meta, index }
}

function versionIn(tail: Buffer): number {
  const magic = tail.readBigUInt64LE(tail.length - 8)
  const version = tail.readUInt32LE(tail.length - TAIL_BYTES)
  if (magic === ROCKSDB_MAGIC && version === 2) return 0
  // A database whose format is read has no table of a later version.
  if (magic === PEBBLE_MAGIC && version >= 1 && version <= NEWEST_VERSION) return version
  throw new MalformedError('the footer is missing')
}
