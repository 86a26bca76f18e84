import { unlessMissing } from '@stowage/datastore-core/internal'
import type { Repo } from '@stowage/repo'
import type { FileOptions } from '../add/file-builder.js'
import { withImportConfig } from '../add/import-config.js'
import type { FormatOptions } from '../format.js'

export type Settings = FormatOptions & FileOptions
/** Fills in what a call's options leave open. */
export type Defaults = (given: Settings) => Settings

/** As in Kubo, a tree follows the `Import` section of the repo's config. */
export async function defaultsOf(repo: Repo): Promise<Defaults> {
  const section = await unlessMissing(repo.config.get<object | null>('Import'))
  return (given) => {
    if (given.profile !== undefined) return given
    // A version and a hash have to fit each other, so they come from one place.
    const hasOwn = given.cidVersion !== undefined || given.hash !== undefined
    return withImportConfig(given, hasOwn ? { ...section, CidVersion: null, HashFunction: null } : section)
  }
}
