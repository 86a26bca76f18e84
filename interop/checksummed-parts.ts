// Finds what each checksum in the files of a sound store covers, so that a test can alter it and renew the checksum.
import { createHash } from 'node:crypto'
import { Checksum } from '@stowage/datastore-level/internal'

const LOG_BLOCK_BYTES = 32768

/** LevelDB and pebble rotate a checksum, and add a constant. */
const MASKED = {
  read: (bytes, at) => bytes.readUInt32LE(at),
  write: (bytes, at, sum) => bytes.writeUInt32LE(sum, at),
  of: (checksum) => checksum.value,
}
const PLAIN = {
  read: (bytes, at) => bytes.readUInt32BE(at),
  write: (bytes, at, sum) => bytes.writeUInt32BE(sum, at),
  of: (checksum) => checksum.unmasked,
}

function part(name, start, end, sumAt, kind) {
  const sumOf = (bytes) => kind.of(new Checksum().add(bytes.subarray(start, end)))
  return {
    start,
    end,
    isSound: (bytes) => end <= bytes.length && kind.read(bytes, sumAt) === sumOf(bytes),
    renew: (files) => kind.write(files.get(name), sumAt, sumOf(files.get(name))),
  }
}

/** The blocks of a table, and the entries of a value log, follow one another, and each ends in its checksum. */
function endingInChecksums(name, bytes, kind) {
  const parts = []
  for (let start = 0, at = 0, checksum = new Checksum(); at + 5 <= bytes.length; ) {
    checksum.add(bytes.subarray(at, ++at))
    if (kind.read(bytes, at) !== kind.of(checksum)) continue
    parts.push(part(name, start, at, at, kind))
    start = at += 4
    checksum = new Checksum()
  }
  return parts
}

function logFragments(name, bytes) {
  const parts = []
  for (let block = 0; block < bytes.length; block += LOG_BLOCK_BYTES) {
    for (let at = block; at + 7 <= Math.min(block + LOG_BLOCK_BYTES, bytes.length); ) {
      const headerBytes = bytes[at + 6] > 8 ? 19 : bytes[at + 6] > 4 ? 11 : 7
      const fragment = part(name, at + 6, at + headerBytes + bytes.readUInt16LE(at + 4), at, MASKED)
      if (!fragment.isSound(bytes)) break
      parts.push(fragment)
      at = fragment.end
    }
  }
  return parts
}

export function badgerManifestRecords(bytes) {
  const parts = []
  for (let at = 8; at + 8 <= bytes.length; at = parts.at(-1).end)
    parts.push(part('MANIFEST', at + 8, at + 8 + bytes.readUInt32BE(at), at + 4, PLAIN))
  return parts
}

function badgerTable(name, bytes) {
  const sha256 = (table) => createHash('sha256').update(table).digest()
  const listed = sha256(bytes)
  const renew = (files) => {
    const manifest = Buffer.from(files.get('MANIFEST'))
    const at = manifest.indexOf(listed)
    // A kill can leave a table that is not in the manifest.
    if (at === -1) return
    files.set('MANIFEST', manifest)
    sha256(files.get(name)).copy(manifest, at)
    for (const record of badgerManifestRecords(manifest)) record.renew(files)
  }
  return [{ start: 0, end: bytes.length, renew }]
}

/** Each part has `start`, `end`, and `renew`, which takes a map of the store's files and updates the checksum there. */
export function checksummedParts(engine, name, bytes) {
  if (engine !== 'badger') {
    if (/\.(ldb|sst)$/.test(name)) return endingInChecksums(name, bytes, MASKED)
    return /\.log$|^MANIFEST-/.test(name) ? logFragments(name, bytes) : []
  }
  if (name.endsWith('.sst')) return badgerTable(name, bytes)
  if (name.endsWith('.vlog')) return endingInChecksums(name, bytes, PLAIN)
  return name === 'MANIFEST' ? badgerManifestRecords(bytes) : []
}
