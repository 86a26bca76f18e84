import { realpathSync } from 'node:fs'
import { resolve } from 'node:path'
import { bytesOfText, hasEscapedBytes, textOfBytes } from '@stowage/datastore-core/internal'

/** A path as the file system takes it. Node would write U+FFFD for each byte that is not UTF-8. */
export function systemPath(path: string): string | Buffer {
  // Names on Windows are UTF-16, and not bytes.
  return hasEscapedBytes(path) && process.platform !== 'win32' ? Buffer.from(bytesOfText(path)) : path
}

/** Like `resolve`, also in a working folder whose path is not UTF-8. */
export function absolutePath(path: string): string {
  const resolved = resolve(path)
  return resolved.includes('\ufffd')
    ? resolve(textOfBytes(realpathSync.native('.', 'buffer')), path)
    : resolved
}
