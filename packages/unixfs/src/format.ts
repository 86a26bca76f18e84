import type { HashName } from '@stowage/dag'
import { hasherNamed } from '@stowage/dag/internal'
import { quote, wrongOption } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import type { Hasher } from '@stowage/repo'
import { sha256, sha512 } from 'multiformats/hashes/sha2'

const PROFILES = {
  'unixfs-v0-2015': { cidVersion: 0, chunker: 'size-262144', maxLinks: 174, shardsBy: 'links' },
  'unixfs-v1-2025': { cidVersion: 1, chunker: 'size-1048576', maxLinks: 1024, shardsBy: 'block' },
} as const
const SHARD_THRESHOLD = 256 * 1024

/** What decides the CID of a directory. */
export interface FormatOptions {
  /** The defaults for all other settings. `'unixfs-v0-2015'`, Kubo's, is the default. */
  profile?: keyof typeof PROFILES | undefined
  cidVersion?: 0 | 1 | undefined
  /** Any other than the default, `'sha2-256'`, needs CID version 1 and implies it. */
  hash?: HashName | Hasher | undefined
  /** A directory that takes more bytes than this is sharded. The default is 256 KiB. */
  shardThreshold?: number | undefined
}

export const FORMAT_OPTIONS = {
  profile: 'string',
  cidVersion: 'number',
  hash: 'any',
  shardThreshold: 'number',
} as const

export interface Format {
  cidVersion: 0 | 1
  hasher: Hasher
  chunker: string
  maxLinks: number
  /** Whether a directory's size is that of its names and CIDs, or of its whole block. */
  shardsBy: 'links' | 'block'
  shardThreshold: number
}

export const isBuiltIn = (hasher: Hasher): boolean => hasher === sha256 || hasher === sha512

export function formatOf(options: FormatOptions): Format {
  const { profile = 'unixfs-v0-2015', hash = 'sha2-256', shardThreshold = SHARD_THRESHOLD } = options
  const defaults = choice('profile', PROFILES, profile)
  const hasher =
    typeof hash === 'object' && typeof hash?.digest === 'function' ? hash : hasherNamed(hash as string)
  const { cidVersion = hasher.code === sha256.code ? defaults.cidVersion : 1 } = options
  if (cidVersion !== 0 && cidVersion !== 1) throw wrongOption('cidVersion', ` is 0 or 1, not ${cidVersion}.`)
  if (cidVersion === 0 && hasher.code !== sha256.code)
    throw new InvalidParametersError('CID version 0 has only the hash sha2-256. Use version 1.')
  return { ...defaults, cidVersion, hasher, shardThreshold: whole('shardThreshold', shardThreshold, 1) }
}

export function choice<T>(name: string, choices: Record<string, T>, chosen: string): T {
  if (Object.hasOwn(choices, chosen)) return choices[chosen] as T
  throw new InvalidParametersError(
    `${name} is one of ${Object.keys(choices).join(', ')}, not ${quote(chosen)}.`,
  )
}

export function whole(name: string, value: number, least = 0): number {
  if (value === Infinity || (Number.isSafeInteger(value) && value >= least)) return value
  throw wrongOption(name, ` is a whole number from ${least}, not ${quote(value)}.`)
}
