// The options of pins and uploads in a query. The clients also send those that they leave empty or 0.
import { parseDuration, quote } from '@stowage/datastore-core/internal'
import { badRequest, integerOf, type Parameters, timeOf } from '@stowage/http/internal'
import type { UploadOptions } from '../operations/uploads.js'
import type { PinTerms } from '../state/pin.js'

/** These options would change the CID or where the data goes, so they are refused, not ignored. */
const UNSUPPORTED_FLAGS = ['shard', 'nocopy', 'no-pin', 'inline', 'preserve-mode', 'preserve-mtime']
const UNSUPPORTED_VALUES = ['to-files', 'max-directory-links', 'max-hamt-fanout', 'mtime']

export const listIn = (given: Parameters, name: string): string[] =>
  given
    .all(name)
    .flatMap((text) => text.split(','))
    .filter((item) => item !== '')

/** Whether only the peer that is asked is meant. */
export const isLocal = (given: Parameters): boolean =>
  given.text('local') !== '' && given.flag('local') === true

function numberIn(given: Parameters, name: string, min: number): number | undefined {
  const text = given.text(name)
  return text ? integerOf(name, text, min) : undefined
}

export function termsIn(given: Parameters): Partial<PinTerms> {
  const mode = given.text('mode') || 'recursive'
  if (mode !== 'recursive' && mode !== 'direct')
    throw badRequest(`mode is recursive or direct, not ${quote(mode)}.`)
  const both = numberIn(given, 'replication', -1)
  const metadata = given.names
    .filter((name) => /^meta-./.test(name))
    .map((name) => [name.slice(5), given.text(name)])
  return {
    name: given.text('name'),
    direct: mode === 'direct',
    min: both || numberIn(given, 'replication-min', -1),
    max: both || numberIn(given, 'replication-max', -1),
    preferred: listIn(given, 'user-allocations'),
    metadata: Object.fromEntries(metadata),
    expiresAt: expiryIn(given),
    origins: listIn(given, 'origins'),
  }
}

function expiryIn(given: Parameters): number | undefined {
  const [at, after] = [given.text('expire-at'), given.text('expire-in')]
  if (at && !at.startsWith('0001-')) return timeOf('expire-at', at).getTime()
  if (!after) return undefined
  const length = parseDuration(after, 'go') ?? 0
  if (length >= 1000) return Date.now() + Math.ceil(length)
  throw badRequest(`expire-in is a duration of 1s or more, such as 90m or 1h30m, not ${quote(after)}.`)
}

export function formatIn(given: Parameters): UploadOptions['format'] {
  const unsupported =
    UNSUPPORTED_FLAGS.find((name) => given.flag(name)) ??
    UNSUPPORTED_VALUES.find((name) => !['', 'false', '0'].includes(given.text(name) ?? ''))
  if (unsupported !== undefined) throw badRequest(`The cluster does not add with ${unsupported}.`)
  const [format, wrapWithDirectory] = [given.text('format') || 'unixfs', given.flag('wrap-with-directory')]
  if (format === 'car' && !wrapWithDirectory) return format
  if (format !== 'unixfs') throw badRequest('format is unixfs, or car without wrap-with-directory.')
  const hash = given.text('hash') || 'sha2-256'
  const cidVersion = numberIn(given, 'cid-version', 0)
  return {
    // `addAll` checks these values.
    ...({ hash, layout: given.flag('trickle') ? 'trickle' : given.text('layout') || undefined } as object),
    ...({ cidVersion: hash === 'sha2-256' ? cidVersion : cidVersion || undefined } as object),
    chunker: given.text('chunker') || undefined,
    rawLeaves: given.flag('raw-leaves'),
    maxLinks: numberIn(given, 'max-file-links', 0) || undefined,
    wrapWithDirectory,
  }
}
