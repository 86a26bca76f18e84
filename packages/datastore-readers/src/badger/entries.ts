// What the entries of tables and of the value log have in common.
import { MalformedError } from '@stowage/datastore-level/internal'
import { Unsupported } from '../frame/findings.js'

/** Each stored key ends in its version, inverted so that the newest sorts first. */
export const VERSION_BYTES = 8

export const FLAGS = {
  delete: 0x01,
  pointer: 0x02,
  discardsEarlier: 0x04,
  merge: 0x08,
  inTransaction: 0x40,
  endsTransaction: 0x80,
}
const KNOWN_FLAGS = Object.values(FLAGS).reduce((all, flag) => all | flag)

export function checkFlags(flags: number): void {
  if (flags & FLAGS.merge) throw new Unsupported('a merge operator')
  if (flags & ~KNOWN_FLAGS) throw new Unsupported(`the flags 0x${flags.toString(16)} on an entry`)
}

/** Takes a stored key with one character for each byte. */
export function splitKey(stored: string): { key: string; version: number } {
  const end = stored.length - VERSION_BYTES
  if (end < 1) throw new MalformedError('a key is too short')
  let version = 0
  for (let at = end; at < stored.length; at++) version = version * 256 + (255 - stored.charCodeAt(at))
  if (!Number.isSafeInteger(version)) throw new Unsupported('versions above 2^53')
  return { key: stored.slice(0, end), version }
}

/** `expiresAt` is in seconds since 1970, and 0 stands for never. */
export function hasExpired(expiresAt: number): boolean {
  return expiresAt !== 0 && expiresAt * 1000 <= Date.now()
}

export function fileName(id: number, extension: 'sst' | 'vlog'): string {
  return `${String(id).padStart(6, '0')}.${extension}`
}
