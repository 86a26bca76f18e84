import { InvalidConfigError, parseJsonFile } from '@stowage/datastore-core/internal'
import { parse, stringify } from 'lossless-json'
import { noRepoAt } from '../files/no-repo.js'
import type { RootFiles } from '../files/root-files.js'
import type { Config } from './json.js'
import { withKuboSpellings } from './spellings.js'

export interface ConfigFile {
  config: Config
  text: string
}

/** Always from the file, so that edits by hand or by another process are seen and kept. */
export async function readConfig(files: RootFiles): Promise<ConfigFile> {
  const bytes = await files.bytes('config')
  if (bytes === undefined) throw await noRepoAt(files.repoPath)
  const { text } = parseJsonFile(
    bytes,
    (problem) =>
      new InvalidConfigError(
        `${files.pathOf('config')} ${problem}. It was left as it is: mend it, or restore it from a backup.`,
      ),
  )
  return { config: withKuboSpellings(text), text }
}

/** Writes as Kubo does: UTF-8, two spaces, no final newline. */
export function writeConfig(files: RootFiles, config: Config, previousText = '{}'): Promise<void> {
  return files.write('config', textOf(config, previousText))
}

/** Go's 64-bit integers do not survive a JavaScript number, so those still present get their digits back. */
function textOf(config: Config, previousText: string): string {
  const digitsOf = new Map<unknown, string[]>()
  const parseNumber = (digits: string): number => {
    const rounded = Number(digits)
    if (/^-?\d+$/.test(digits) && !Number.isSafeInteger(rounded))
      digitsOf.set(rounded, [...(digitsOf.get(rounded) ?? []), digits])
    return rounded
  }
  // JSON.parse has accepted this text, so a repeated key must not fail here.
  parse(previousText, null, { parseNumber, onDuplicateKey: ({ newValue }) => newValue })
  const largeIntegers = {
    test: (value: unknown) => Boolean(digitsOf.get(value)?.length),
    stringify: (value: unknown) => digitsOf.get(value)?.shift() as string,
  }
  // JSON.stringify decides what is written: unlike lossless-json, it refuses a bigint or a cycle with a TypeError.
  return stringify(JSON.parse(JSON.stringify(config)), null, 2, [largeIntegers]) as string
}
