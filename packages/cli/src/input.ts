import { createReadStream, existsSync, readFileSync } from 'node:fs'
import { stat } from 'node:fs/promises'
import { createInterface } from 'node:readline'
import { addAbortSignal, type Readable } from 'node:stream'
import { parseCid as parseBareCid } from '@stowage/dag/internal'
import {
  beginsWithRealDay,
  encodingOf,
  formatBytes,
  hasCode,
  parseBytes,
  parseDuration,
  quote,
  textOfBytes,
} from '@stowage/datastore-core/internal'
import type { Mtime } from '@stowage/unixfs'
import { systemPath } from '@stowage/unixfs/internal'
import { InvalidArgumentError } from 'commander'
import type { CID } from 'multiformats/cid'
import { EXIT, Failure } from './failures.js'

const COMMAND_LINE = '/proc/self/cmdline'

/** The command's arguments. Node puts U+FFFD for bytes that are not UTF-8, and only Linux tells what they were. */
export function exactArguments(): string[] {
  const given = process.argv.slice(2)
  if (!given.some((text) => text.includes('\ufffd')) || !existsSync(COMMAND_LINE)) return given
  const exact = readFileSync(COMMAND_LINE, 'latin1')
    .split('\0')
    .slice(-given.length - 1, -1)
    .map((text) => Buffer.from(text, 'latin1'))
  // A process title overwrites that file.
  return given.every((text, at) => String(exact[at]) === text) ? exact.map(textOfBytes) : given
}

/** A stream that fails before it is read, as at an early Ctrl-C, would end the process. Its reader gets the error anyway. */
const failingWhenRead = (stream: Readable): Readable => stream.on('error', () => {})

export function standardInput(signal: AbortSignal, what: string): Readable {
  if (process.stdin.isTTY) throw new Failure(`Name ${what}, or pipe it in.`)
  return failingWhenRead(addAbortSignal(signal, process.stdin))
}

/** A file, or with `-` standard input. `size` is known for a plain file. */
export async function openInput(
  file: string,
  signal: AbortSignal,
): Promise<{ stream: Readable; size?: number }> {
  if (file === '-') return { stream: standardInput(signal, 'a file') }
  const stats = await stat(systemPath(file)).catch((error) => {
    throw hasCode(error, 'ENOENT')
      ? new Failure(`There is no file ${quote(file, 300)}.`, EXIT.notFound)
      : error
  })
  if (stats.isDirectory()) throw new Failure(`${quote(file, 300)} is a folder, not a file.`)
  return {
    stream: failingWhenRead(createReadStream(systemPath(file), { signal, highWaterMark: 2 ** 20 })),
    size: stats.size || undefined,
  }
}

export async function readInput(
  file: string,
  signal: AbortSignal,
  limit: number,
  advice = '',
): Promise<Buffer> {
  const pieces: Buffer[] = []
  let length = 0
  for await (const piece of (await openInput(file, signal)).stream) {
    length += piece.length
    if (length > limit) throw new Failure(`The input is larger than ${formatBytes(limit)}.${advice}`)
    pieces.push(piece)
  }
  return Buffer.concat(pieces)
}

/** The arguments, or without any the lines of standard input, as in Kubo. */
export async function* argumentsOrLines(
  given: string[],
  signal: AbortSignal,
  what: string,
): AsyncGenerator<string> {
  if (given.length > 0) return yield* given

  const input = standardInput(signal, what).setEncoding('latin1')
  try {
    for await (const bytes of createInterface({ input, signal })) {
      const line = textOfBytes(Buffer.from(bytes, 'latin1'))
      if (line.trim() === '') continue

      // A name can end with a space.
      yield line.includes('/') ? line.trimStart() : line.trim()
    }
  } finally {
    input.destroy()
  }
  signal.throwIfAborted()
}

/** For a command that takes the lock, which the command before it in a pipe may hold until its output ends. */
export async function allArguments(given: string[], signal: AbortSignal, what: string): Promise<string[]> {
  const all: string[] = []
  for await (const one of argumentsOrLines(given, signal, what)) all.push(one)
  return all
}

export const parseCid = (text: string): CID => parseBareCid(text.replace(/^\/ipfs\//, ''))

export function mtimeOf({ mtime, mtimeNsecs }: { mtime?: number; mtimeNsecs?: number }): Mtime | undefined {
  if (mtime !== undefined) return { secs: mtime, nsecs: mtimeNsecs ?? 0 }
  if (mtimeNsecs !== undefined) throw new Failure('--mtime-nsecs needs --mtime.')
}

function argument<T>(expected: string, parse: (text: string) => T | undefined): (text: string) => T {
  return (text) => {
    const value = parse(text)
    if (value === undefined) throw new InvalidArgumentError(`Expected ${expected}.`)
    return value
  }
}

export const count = argument('a whole number', (text) =>
  /^\d{1,15}$/.test(text) ? Number(text) : undefined,
)
export const integer = argument('a whole number', (text) =>
  /^-?\d{1,15}$/.test(text) ? Number(text) : undefined,
)
export const octal = argument('an octal mode such as 644', (text) =>
  /^0?[0-7]{1,4}$/.test(text) ? Number.parseInt(text, 8) : undefined,
)
export const size = argument('a size such as 500MB', parseBytes)
export const duration = argument('a duration such as 30s or 5m', (text) => parseDuration(text, 'flag'))
export const time = argument(
  'a duration such as 90m, 12h or 30d, or a date such as 2030-01-31T12:00Z',
  (text) => {
    const duration = parseDuration(text, 'flag')
    const at = new Date(duration === undefined ? text : Date.now() + duration)
    const isReal = duration !== undefined || beginsWithRealDay(text)
    return isReal && !Number.isNaN(at.getTime()) ? at : undefined
  },
)

/** PowerShell's > writes UTF-16. */
export async function* asUtf8(pieces: AsyncIterable<Uint8Array>): AsyncGenerator<string> {
  let decoder: InstanceType<typeof TextDecoder> | undefined
  for await (const piece of pieces) {
    decoder ??= new TextDecoder(encodingOf(piece), { fatal: true })
    try {
      yield decoder.decode(piece, { stream: true })
    } catch (error) {
      throw error instanceof TypeError ? new Failure('The input is not UTF-8 or UTF-16 text.') : error
    }
  }
}
