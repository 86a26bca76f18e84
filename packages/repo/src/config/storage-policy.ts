import { InvalidConfigError, parseBytes, quote } from '@stowage/datastore-core/internal'
import { type Config, fieldOf } from './json.js'

/** What Kubo's automatic GC takes when the config is silent. */
const DEFAULT_MAX = 10 ** 10
const DEFAULT_WATERMARK = 90

export function hashOnReadOf(config: Config, configPath: string): boolean {
  const setting = fieldOf(config.Datastore, 'HashOnRead') ?? false
  if (typeof setting === 'boolean') return setting
  throw new InvalidConfigError(
    `Datastore.HashOnRead in ${configPath} is ${quote(setting)}. Set it to true or false, without quotes.`,
  )
}

/** The size in bytes above which garbage is collected. */
export function watermarkOf(config: Config, configPath: string): number {
  const max = storageMaxOf(config, configPath)
  const percent = fieldOf(config.Datastore, 'StorageGCWatermark') || DEFAULT_WATERMARK
  if (typeof percent === 'number' && Number.isInteger(percent) && percent > 0)
    return ((max === Infinity ? DEFAULT_MAX : max) * percent) / 100
  throw new InvalidConfigError(
    `Datastore.StorageGCWatermark in ${configPath} is ${quote(percent)}. Set it to a whole percentage, such as 90.`,
  )
}

/** `Datastore.StorageMax` in bytes. */
export function storageMaxOf(config: Config, configPath: string): number {
  const setting = fieldOf(config.Datastore, 'StorageMax') ?? ''
  if (setting === '') return Infinity
  const bytes = typeof setting === 'string' ? parseBytes(setting) : undefined
  if (bytes !== undefined) return bytes
  throw new InvalidConfigError(
    `Datastore.StorageMax in ${configPath} is ${typeof setting === 'string' ? quote(setting) : `a ${typeof setting}`}. ` +
      'Set it to a size as text, such as "10GB" or "512MiB".',
  )
}

export function usesFilestore(config: Config): boolean {
  return ['FilestoreEnabled', 'UrlstoreEnabled'].some(
    (name) => fieldOf(fieldOf(config, 'Experimental'), name) === true,
  )
}
