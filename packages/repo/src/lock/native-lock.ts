import { hasCode } from '@stowage/datastore-core/internal'
import { loadAddon } from '@stowage/datastore-level/internal'
import type { NativeLock } from './file-lock.js'

let loaded: { native?: NativeLock } | undefined

/** The module has no build for some platforms, musl among them, and is optional. */
export async function loadNativeLock(): Promise<NativeLock | undefined> {
  try {
    loaded ??= { native: loadAddon('fs-native-extensions', import.meta.url) }
  } catch (error) {
    if (hasCode(error, 'EMFILE', 'ENFILE')) throw error
    loaded = {}
  }
  return loaded.native
}
