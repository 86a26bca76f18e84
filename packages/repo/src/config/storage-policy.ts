import { InvalidConfigError, quote } from '../errors.js'
import { storageMaxOf } from './byte-size.js'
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
