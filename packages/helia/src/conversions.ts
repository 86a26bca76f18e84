import type { AbortOptions, Key } from '@stowage/interface-datastore'
import { Key as TheirKey } from 'interface-datastore'

export const theirKey = (key: Key): TheirKey => new TheirKey(key.uint8Array(), false)

/** Helia passes options of its own along, which Stowage would refuse. */
export const signalOf = (options: AbortOptions | undefined): AbortOptions | undefined =>
  options?.signal && { signal: options.signal }
