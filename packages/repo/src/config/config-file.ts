import { InvalidConfigError, printable, RepoNotInitializedError } from '../errors.js'
import { encodingOf, type RootFiles } from '../root-files.js'
import { type Config, isRecord } from './json.js'

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g

export interface ConfigFile {
  config: Config
  text: string
}

/** Always from the file, so that edits by hand or by another process are seen and kept. */
export async function readConfig(files: RootFiles): Promise<ConfigFile> {
  const bytes = await files.bytes('config')
  if (bytes === undefined) throw new RepoNotInitializedError(files.repoPath)
  return parseConfig(
    bytes,
    (problem) =>
      new InvalidConfigError(
        `${files.pathOf('config')} ${problem}. It was left as it is: mend it, or restore it from a backup.`,
      ),
  )
}

export function parseConfig(bytes: Uint8Array, damaged: (problem: string) => Error): ConfigFile {
  let text: string
  try {
    text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes)
  } catch {
    throw damaged('is not UTF-8 or UTF-16 text (was it saved in a legacy code page?)')
  }
  if (text.trim() === '') throw damaged('is empty')

  let config: unknown
  try {
    config = JSON.parse(text)
  } catch (error) {
    // Not passed on as `cause`: the parser quotes the text around the fault, which may be the private key.
    throw damaged(`is not valid JSON: ${describeFault((error as Error).message, text)}`)
  }
  if (!isRecord(config)) throw damaged('does not hold a JSON object')
  return { config, text }
}

function describeFault(message: string, text: string): string {
  const problem = printable(message.replace(/( in JSON)? at position .*|, (\.\.\.)?".*/s, ''))
  const before = text.slice(0, faultPosition(text)).split('\n')
  return `${problem} at line ${before.length}, column ${(before.at(-1)?.length ?? 0) + 1}`
}

/** The length of the longest start of the text that could still go on as JSON. Not every message gives it. */
function faultPosition(text: string): number {
  const couldGoOn = (length: number): boolean => {
    try {
      JSON.parse(text.slice(0, length))
      return true
    } catch (error) {
      const { message } = error as Error
      return message.startsWith('Unexpected end') || Number(/ at position (\d+)/.exec(message)?.[1]) >= length
    }
  }
  let low = 0
  for (let high = text.length; low < high; ) {
    const middle = Math.ceil((low + high) / 2)
    if (couldGoOn(middle)) low = middle
    else high = middle - 1
  }
  return low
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
