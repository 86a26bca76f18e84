import type { HashName } from '@stowage/dag'
import { hasherNamed, MAX_DIGEST_BYTES } from '@stowage/dag/internal'
import { quote, wrongOption } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import type { Hasher } from '@stowage/repo'
import { sha256, sha512 } from 'multiformats/hashes/sha2'
import { FANOUTS } from './node-format.js'

const PROFILES = {
  'unixfs-v0-2015': { cidVersion: 0, chunker: 'size-262144', maxLinks: 174, shardsBy: 'links' },
  'unixfs-v1-2025': { cidVersion: 1, chunker: 'size-1048576', maxLinks: 1024, shardsBy: 'block' },
} as const
const SHARD_THRESHOLD = 256 * 1024
const INLINE_LIMIT = 32

/** What decides the CID of a directory. */
export interface FormatOptions {
  /** The defaults for all other settings. `'unixfs-v0-2015'`, Kubo's, is the default. */
  profile?: keyof typeof PROFILES | undefined
  cidVersion?: 0 | 1 | undefined
  /** Any other than the default, `'sha2-256'`, needs CID version 1 and implies it. */
  hash?: HashName | Hasher | undefined
  /** A directory that takes more bytes than this is sharded. The default is 256 KiB. */
  shardThreshold?: number | undefined
  /** Whether those bytes are the directory's names and CIDs, or its whole block. */
  shardsBy?: 'links' | 'block' | undefined
  /** A directory with more entries than this is sharded too. By default there is no such limit. */
  maxDirectoryLinks?: number | undefined
  /** The most links in a shard: a power of two from 8 to 1024. The default is 256. */
  shardFanout?: number | undefined
  /** What comes first in a node. The default is `'links-first'`. */
  fieldOrder?: 'links-first' | 'data-first' | undefined
  /** Puts each small block into its CID, instead of storing it. */
  inline?: boolean | undefined
  /** The most bytes of a block that is inlined, up to 128. The default is 32. */
  inlineLimit?: number | undefined
}

export const FORMAT_OPTIONS = {
  profile: 'string',
  cidVersion: 'number',
  hash: 'any',
  shardThreshold: 'number',
  shardsBy: 'string',
  maxDirectoryLinks: 'number',
  shardFanout: 'number',
  fieldOrder: 'string',
  inline: 'boolean',
  inlineLimit: 'number',
} as const

export interface Format {
  cidVersion: 0 | 1
  hasher: Hasher
  chunker: string
  maxLinks: number
  /** Whether a directory's size is that of its names and CIDs, or of its whole block. */
  shardsBy: 'links' | 'block'
  shardThreshold: number
  maxDirectoryLinks: number
  shardFanout: number
  isDataFirst: boolean
  /** Absent if nothing is inlined. */
  inlineLimit: number | undefined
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
  const { shardsBy = defaults.shardsBy, maxDirectoryLinks = Infinity, shardFanout = 256 } = options
  const { fieldOrder = 'links-first', inline, inlineLimit = INLINE_LIMIT } = options
  if (!FANOUTS.includes(shardFanout))
    throw wrongOption('shardFanout', ` is one of ${FANOUTS.join(', ')}, not ${shardFanout}.`)
  if (inline && inlineLimit > MAX_DIGEST_BYTES)
    throw wrongOption(
      'inlineLimit',
      ` is at most ${MAX_DIGEST_BYTES}, since Kubo reads no longer CID, not ${inlineLimit}.`,
    )
  return {
    ...defaults,
    cidVersion,
    hasher,
    shardThreshold: whole('shardThreshold', shardThreshold, 1),
    shardsBy: choice('shardsBy', { links: 'links', block: 'block' } as const, shardsBy),
    maxDirectoryLinks: whole('maxDirectoryLinks', maxDirectoryLinks, 1),
    shardFanout,
    isDataFirst: choice('fieldOrder', { 'links-first': false, 'data-first': true }, fieldOrder),
    inlineLimit: inline ? whole('inlineLimit', inlineLimit) : undefined,
  }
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
