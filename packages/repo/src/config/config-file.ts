import { parseJsonFile } from '@stowage/datastore-core/internal'
import { InvalidConfigError, RepoNotInitializedError } from '../errors.js'
import type { RootFiles } from '../files/root-files.js'
import type { Config } from './json.js'

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g

export interface ConfigFile {
  config: Config
  text: string
}

/** Always from the file, so that edits by hand or by another process are seen and kept. */
export async function readConfig(files: RootFiles): Promise<ConfigFile> {
  const bytes = await files.bytes('config')
  if (bytes === undefined) throw new RepoNotInitializedError(files.repoPath)
  const { value: config, text } = parseJsonFile(
    bytes,
    (problem) =>
      new InvalidConfigError(
        `${files.pathOf('config')} ${problem}. It was left as it is: mend it, or restore it from a backup.`,
      ),
  )
  return { config, text }
}

/** Writes as Kubo does: UTF-8, two spaces, no final newline. */
export function writeConfig(files: RootFiles, config: Config, previousText = ''): Promise<void> {
  return files.write('config', restoreLargeIntegers(JSON.stringify(config, null, 2), previousText))
}

/** Go's 64-bit integers do not survive a JavaScript number, so those still present get their digits back. */
function restoreLargeIntegers(text: string, previousText: string): string {
  const digitsOf = new Map<string, string[]>()
  for (const [token] of previousText.matchAll(STRING_OR_NUMBER)) {
    if (!/^-?\d+$/.test(token) || Number.isSafeInteger(Number(token))) continue
    const rounded = String(Number(token))
    digitsOf.set(rounded, [...(digitsOf.get(rounded) ?? []), token])
  }
  return digitsOf.size === 0
    ? text
    : text.replace(STRING_OR_NUMBER, (token) => digitsOf.get(token)?.shift() ?? token)
}
