import { hasCode, InvalidConfigError, parseBytes, quote } from '@stowage/datastore-core/internal'
import { formatOf } from '../format.js'
import type { AddOptions } from './add.js'

/** Each setting of the config's `Import` section that decides a CID, with its type and the option that it stands for. */
const SETTINGS: Record<string, ['number' | 'boolean' | 'string', keyof AddOptions]> = {
  CidVersion: ['number', 'cidVersion'],
  HashFunction: ['string', 'hash'],
  UnixFSRawLeaves: ['boolean', 'rawLeaves'],
  UnixFSChunker: ['string', 'chunker'],
  UnixFSDAGLayout: ['string', 'layout'],
  UnixFSFileMaxLinks: ['number', 'maxLinks'],
  UnixFSDirectoryMaxLinks: ['number', 'maxDirectoryLinks'],
  UnixFSHAMTDirectoryMaxFanout: ['number', 'shardFanout'],
  UnixFSHAMTDirectorySizeThreshold: ['number', 'shardThreshold'],
  UnixFSHAMTDirectorySizeEstimation: ['string', 'shardsBy'],
  UnixFSPBNodeFieldOrder: ['string', 'fieldOrder'],
}

/** `options`, with the settings of an `Import` section for those that are not given, as `ipfs add` takes them. */
export function withImportConfig(options: AddOptions, section: unknown): AddOptions {
  const configured: Record<string, unknown> = {}
  for (const [name, [type, option]] of Object.entries(SETTINGS)) {
    const given = (section as Record<string, unknown> | null | undefined)?.[name] ?? undefined
    if (given === undefined) continue
    const value = option === 'shardThreshold' && typeof given === 'string' ? parseBytes(given) : given
    if (typeof value !== type)
      throw new InvalidConfigError(`Import.${name} in the config is ${quote(given)}. Set it to a ${type}.`)
    configured[option] = option === 'hash' ? String(value).toLowerCase() : value
  }
  // Kubo's ways to set no limit.
  if (configured.maxDirectoryLinks === 0) configured.maxDirectoryLinks = Infinity
  if (configured.shardThreshold === 0 || configured.shardsBy === 'disabled')
    Object.assign(configured, { shardThreshold: Infinity, shardsBy: undefined })
  const given = Object.entries(options).filter(([, value]) => value !== undefined)
  return { ...configured, ...Object.fromEntries(given) }
}

/** Whether some content would get another CID by `withImportConfig` than by `options` alone. */
export function changesCids(section: unknown, options: AddOptions): boolean {
  const own = settingsOf(options)
  try {
    return settingsOf(withImportConfig(options, section)) !== own
  } catch (error) {
    // The section has a setting that we cannot follow, such as a hash function.
    if (hasCode(error, 'ERR_INVALID_PARAMETERS', 'ERR_INVALID_CONFIG')) return true
    throw error
  }
}

function settingsOf(options: AddOptions): string {
  const { hasher, ...format } = formatOf(options)
  const { chunker = format.chunker, maxLinks = format.maxLinks, layout = 'balanced' } = options
  const { rawLeaves = format.cidVersion === 1 } = options
  return JSON.stringify({ ...format, hash: hasher.code, chunker, maxLinks, layout, rawLeaves })
}
