import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'

/** Since 1970. `nsecs` counts forwards, also from a negative `secs`. */
export interface Mtime {
  secs: number
  nsecs: number
}

/** What a node records besides its content. */
export interface Metadata {
  mode?: number
  mtime?: Mtime
}

export interface MetadataOptions {
  /** Permission bits, such as `0o644`. */
  mode?: number | undefined
  mtime?: Date | { secs: number | bigint; nsecs?: number | undefined } | undefined
}

export function metadataOf({ mode, mtime }: MetadataOptions): Metadata {
  if (mode !== undefined && !(Number.isInteger(mode) && mode >= 0))
    throw new InvalidParametersError(`A mode is a whole number such as 0o644, not ${quote(mode)}.`)
  // As in Kubo, no permission at all means no mode.
  const permissions = (mode ?? 0) & 0o7777
  return {
    ...(permissions > 0 && { mode: permissions }),
    ...(mtime !== undefined && { mtime: mtimeOf(mtime) }),
  }
}

export const hasMetadata = ({ mode, mtime }: Metadata): boolean => mode !== undefined || mtime !== undefined

function mtimeOf(given: NonNullable<MetadataOptions['mtime']>): Mtime {
  const secs = given instanceof Date ? Math.floor(given.getTime() / 1000) : Number(given?.secs ?? Number.NaN)
  const nsecs = given instanceof Date ? (given.getTime() - secs * 1000) * 1e6 : (given?.nsecs ?? 0)
  if (Number.isSafeInteger(secs) && Number.isInteger(nsecs) && nsecs >= 0 && nsecs < 1e9)
    return { secs, nsecs }
  throw new InvalidParametersError(
    'An mtime is a valid Date, or { secs, nsecs } of whole numbers, with nsecs below 1e9.',
  )
}
