import { InvalidConfigError as TomlConfigError } from '@stowage/http/internal'
import { type ServeOptions, readServeConfig as serveOptionsIn } from '@stowage/kv-service'
import { InvalidConfigError } from '@stowage/repo'
import { peerOptionsIn } from './peer/config.js'
import type { PeerOptions } from './peer/options.js'

/** The options that a TOML file stands for. `data` takes the place of the file's setting. Nothing is opened. */
export function readPeerConfig(file?: string, overrides: { data?: string } = {}): PeerOptions {
  return withRepoErrors(() => peerOptionsIn(file, overrides))
}

/**
 * The options that a TOML file stands for, or without one those of a LevelDB in `stowage-data`.
 * `data` takes the place of the file's setting. Nothing is opened.
 */
export function readServeConfig(file?: string, overrides: { data?: string } = {}): ServeOptions {
  return withRepoErrors(() => serveOptionsIn(file, overrides))
}

/** Programs can test this package's config errors with `instanceof`, against the class that `@stowage/repo` exports. */
function withRepoErrors<T>(read: () => T): T {
  try {
    return read()
  } catch (error) {
    if (!(error instanceof TomlConfigError)) throw error
    throw new InvalidConfigError(error.message, 'cause' in error ? { cause: error.cause } : {})
  }
}
