import { readFileSync, statSync } from 'node:fs'
import { homedir } from 'node:os'
import { dirname, join, resolve } from 'node:path'
import {
  encodingOf,
  InvalidConfigError,
  kindOf,
  MAX_NESTING,
  parseBytes,
  parseDuration,
  quote,
  TOO_DEEP,
} from '@stowage/datastore-core/internal'
import { parse, type TomlError } from 'smol-toml'

const MAX_FILE_BYTES = 2 ** 20

type Fields = Record<string, unknown>

/** One table of a TOML file. No message shows a value, since that may be a secret in the wrong place. */
export class TomlTable {
  readonly #fields: Fields
  readonly #file: string
  readonly #name: string

  private constructor(fields: Fields, file: string, name: string) {
    this.#fields = fields
    this.#file = file
    this.#name = name
  }

  /** Without a file, every setting is absent. */
  static read(file: string | undefined): TomlTable {
    if (file === undefined) return new TomlTable({}, resolve('config'), '')
    const text = textIn(file)
    try {
      return new TomlTable(parse(text, { maxDepth: MAX_NESTING }), resolve(file), '')
    } catch (error) {
      const { message, line, column } = error as TomlError
      if (message.includes('excessively nested'))
        throw new InvalidConfigError(`${file} ${TOO_DEEP}, at line ${line}.`)
      const problem = message.split('\n')[0]?.replace(/^Invalid TOML document: /, '')
      throw new InvalidConfigError(
        `${file} is not valid TOML: ${problem}, at line ${line}, column ${column}.`,
      )
    }
  }

  get names(): string[] {
    return Object.keys(this.#fields)
  }

  only(...known: string[]): this {
    const unknown = this.names.find((name) => !known.includes(name))
    if (unknown !== undefined) throw this.invalid(unknown, `is no setting. Use ${known.join(', ')}`)
    return this
  }

  invalid(name: string, problem: string): InvalidConfigError {
    return new InvalidConfigError(`${quote(this.#name + name)} in ${this.#file} ${problem}.`)
  }

  text(name: string): string | undefined {
    return this.#get(name, 'text in quotes', (value) => (typeof value === 'string' ? value : undefined))
  }

  flag(name: string): boolean | undefined {
    return this.#get(name, 'true or false, without quotes', (value) =>
      typeof value === 'boolean' ? value : undefined,
    )
  }

  integer(name: string): number | undefined {
    return this.#get(name, 'a whole number', (value) =>
      Number.isSafeInteger(value) ? (value as number) : undefined,
    )
  }

  texts(name: string): string[] | undefined {
    return this.#get(name, 'a list of texts in quotes', (value) => {
      const list = [value].flat()
      return list.every((item) => typeof item === 'string') ? list : undefined
    })
  }

  /** An address to listen on, for which a port is enough. */
  address(name: string): string | undefined {
    return typeof this.#fields[name] === 'number' ? String(this.#fields[name]) : this.text(name)
  }

  bytes(name: string): number | undefined {
    return this.#get(name, 'a size such as "4MiB"', (value) => parseBytes(String(value)) || undefined)
  }

  milliseconds(name: string): number | undefined {
    return this.#get(
      name,
      'a duration such as "500ms", "10s", "2m", "12h" or "7d"',
      (value) => parseDuration(String(value), 'config') || undefined,
    )
  }

  /** A relative path starts at the config file's folder. */
  path(name: string, fallback?: string): string | undefined {
    const path = this.text(name) ?? fallback
    if (path === '') throw this.invalid(name, 'is empty')
    return (
      path && resolve(dirname(this.#file), /^~($|[/\\])/.test(path) ? join(homedir(), path.slice(1)) : path)
    )
  }

  /** The text of the file that a setting names. */
  contents(name: string): string | undefined {
    const path = this.path(name)
    return path && textIn(path)
  }

  table(name: string): TomlTable | undefined {
    return this.#get(name, `a table, which begins with [${this.#name}${name}]`, (value) =>
      kindOf(value) === 'an Object'
        ? new TomlTable(value as Fields, this.#file, `${this.#name}${name}.`)
        : undefined,
    )
  }

  #get<T>(name: string, expected: string, convert: (value: unknown) => T | undefined): T | undefined {
    if (!Object.hasOwn(this.#fields, name)) return undefined
    const value = convert(this.#fields[name])
    if (value === undefined) throw this.invalid(name, `has to be ${expected}`)
    return value
  }
}

function textIn(file: string): string {
  let bytes: Uint8Array
  try {
    if (statSync(file).size > MAX_FILE_BYTES) throw new Error('it is larger than 1 MiB')
    bytes = readFileSync(file)
  } catch (cause) {
    throw new InvalidConfigError(`Cannot read ${file}: ${(cause as Error).message}.`, { cause })
  }
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes)
  } catch {
    throw new InvalidConfigError(`${file} is not UTF-8 or UTF-16 text. Save it as UTF-8.`)
  }
}
