// Files as Kubo and IPFS Cluster upload them: each part has its path as a query-escaped file name.

import { randomUUID } from 'node:crypto'
import { finished } from 'node:stream/promises'
import { Busboy } from '@fastify/busboy'
import { binaryText, bytesOfText, textOfBytes } from '@stowage/datastore-core/internal'
import type { Source } from '@stowage/interface-datastore'
import { LimitExceededError } from '@stowage/interface-datastore'
import { bytesIn } from './bodies.js'
import { badRequest } from './failures.js'
import { bytesOf } from './parameters.js'

const [FILE, DIRECTORY, SYMLINK] = [
  'application/octet-stream',
  'application/x-directory',
  'application/symlink',
]
/** The receiver keeps the name of every entry in memory until the upload ends. */
const MAX_PARTS = 1_000_000
const MAX_TARGET_BYTES = 4096

/** A file has `content`, a symbolic link has a `target`, and a directory has neither. */
export interface Upload {
  path?: string
  content?: Source<Uint8Array>
  target?: string
}

type Event = { name: string; type: string } | Uint8Array | 'end'

export function multipartOf(entries: Source<Upload>): {
  headers: { 'content-type': string }
  body: AsyncIterable<Uint8Array | string>
} {
  const boundary = randomUUID()
  async function* body(): AsyncGenerator<Uint8Array | string> {
    for await (const { path = '', content, target } of entries) {
      const type = content !== undefined ? FILE : target !== undefined ? SYMLINK : DIRECTORY
      const disposition = `form-data; name="file"; filename="${escaped(path)}"`
      yield `--${boundary}\r\nContent-Disposition: ${disposition}\r\nContent-Type: ${type}\r\n\r\n`
      if (target !== undefined) yield bytesOfText(target)
      // A source may use its buffer again while the socket still has it.
      for await (const piece of content ?? []) yield Buffer.from(piece)
      yield '\r\n'
    }
    yield `--${boundary}--\r\n`
  }
  return { headers: { 'content-type': `multipart/form-data; boundary=${boundary}` }, body: body() }
}

/** An entry's content has to be read before the next entry is asked for. */
export async function* uploadsIn(
  contentType: string | undefined,
  body: AsyncIterable<Uint8Array>,
): AsyncGenerator<Upload> {
  const events = eventsIn(contentType ?? '', body)
  async function* content(): AsyncGenerator<Uint8Array> {
    for (let next = await events.next(); next.value instanceof Uint8Array; next = await events.next())
      yield next.value
  }
  let parts = 0
  for await (const event of events) {
    if (event === 'end' || event instanceof Uint8Array) continue
    if (++parts > MAX_PARTS)
      throw new LimitExceededError(`An upload has at most ${MAX_PARTS} entries. Add it in parts.`)
    const path = pathIn(event.name)
    if (event.type === DIRECTORY) yield { path }
    else if (event.type === SYMLINK)
      yield { path, target: textOfBytes(await bytesIn(content(), MAX_TARGET_BYTES)) }
    else yield { path, content: content() }
  }
  if (parts === 0) throw badRequest('The upload has no file.')
}

/** Byte by byte, since a name need not be UTF-8. */
const escaped = (path: string): string =>
  binaryText(bytesOfText(path)).replace(
    /[^\w.~-]/g,
    (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`,
  )

/** curl and browsers do not escape a name. */
function pathIn(name: string): string {
  if (/[^ -~]|%(?![0-9a-f]{2})/i.test(name)) return name
  return textOfBytes(bytesOf(name.replaceAll('+', ' ')))
}

/** The parser gets the next piece of the body only when the events of the last are consumed, which bounds its memory. */
async function* eventsIn(contentType: string, body: AsyncIterable<Uint8Array>): AsyncGenerator<Event> {
  const [, boundary] = /^multipart\/form-data;.*boundary="?([^";]+)/i.exec(contentType) ?? []
  if (boundary === undefined)
    throw badRequest('Send the files as multipart/form-data, as curl -F file=@NAME does.')
  const parser = new Busboy({
    headers: { 'content-type': contentType },
    preservePath: true,
    isPartAFile: () => true,
  })
  const parts: Event[][] = []
  const countBoundaries = counterOf(`\r\n--${boundary}`)
  let [found, boundaries] = [0, countBoundaries(Buffer.from('\r\n'))]
  const malformed = (cause: Error): never => {
    throw badRequest(`The upload is not whole multipart data: ${cause.message}.`)
  }
  const ended = finished(parser).catch(malformed)
  let onFailure: ((error: unknown) => void) | undefined
  ended.catch((error) => onFailure?.(error))
  parser.on('file', (_field, file, name = '', _encoding, type) => {
    const events: Event[] = [{ name, type }]
    parts.push(events)
    found++
    // A part that is cut short fails the parser too.
    file
      .on('data', (piece) => events.push(piece))
      .on('end', () => events.push('end'))
      .on('error', () => {})
  })

  /** A truncated part also emits `end`. So that event is held back until the next part begins, or the body is complete. */
  function* ready(isWhole: boolean): Generator<Event> {
    for (let [events] = parts; events !== undefined; [events] = parts) {
      const isOver = events.at(-1) === 'end' && (isWhole || parts.length > 1)
      yield* events.splice(0, isOver || events.at(-1) !== 'end' ? Infinity : events.length - 1)
      if (!isOver) return
      parts.shift()
    }
  }
  for await (const piece of body) {
    boundaries += countBoundaries(piece)
    await new Promise((resolve, reject) => {
      onFailure = reject
      parser.write(piece, resolve)
    })
    yield* ready(false)
  }
  parser.end()
  await ended
  // The parser silently skips a part that it cannot read.
  if (found < boundaries - 1)
    throw badRequest('Each part of the upload needs "Content-Disposition: form-data" and a name.')
  yield* ready(true)
}

/** Counts the occurrences of a text in each piece of a stream, including one that begins in the piece before. */
function counterOf(text: string): (piece: Uint8Array) => number {
  let tail = Buffer.alloc(0)
  return (piece) => {
    const joined = Buffer.concat([tail, piece])
    let count = 0
    for (let at = joined.indexOf(text); at >= 0; at = joined.indexOf(text, at + 1)) count++
    tail = joined.subarray(-(text.length - 1))
    return count
  }
}
