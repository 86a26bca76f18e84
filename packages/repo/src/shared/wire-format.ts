// A message is two lengths of 32 bits, a text in JSON, and then the bytes that the text refers to, in order. In the text,
// an array is a tag and its content. Unlike CBOR and `v8.serialize`, JSON keeps every string and reads alike in every Node.
import * as dagErrors from '@stowage/dag'
import { decodeCid } from '@stowage/dag/internal'
import { InvalidConfigError, isBytes, kindOf, MAX_NESTING } from '@stowage/datastore-core/internal'
import * as storeErrors from '@stowage/interface-datastore'
import { InvalidParametersError, Key, LimitExceededError } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import * as repoErrors from '../errors.js'

export const HEADER_BYTES = 8
const MAX_MESSAGE_BYTES = 2 ** 31 - 1
/** A pin's metadata lies a few levels down in its message. */
const MAX_DEPTH = MAX_NESTING + 10
/** What an error has beside its enumerable fields. */
const ERROR_FIELDS = ['message', 'cause', 'diagnosis']
const ERRORS: Record<string, unknown> = { ...storeErrors, ...dagErrors, ...repoErrors, InvalidConfigError }

/** Smaller bytes cost less to copy than to keep track of. */
const MIN_LENT_BYTES = 32 * 1024
const lent = new WeakSet<Uint8Array>()

/** The bytes of one message, in pieces. */
export type Frame = Uint8Array[]

/**
 * Lets a frame refer to some bytes rather than copy them. They must stay unchanged until their call has succeeded, and
 * for ever if it fails: a call that is given up may still be waiting in the socket. So never lend a caller's own bytes.
 */
export function lend(bytes: Uint8Array): Uint8Array {
  if (bytes.length >= MIN_LENT_BYTES) lent.add(bytes)
  return bytes
}

export function encode(message: object): Frame {
  const parts: Uint8Array[] = []
  let partBytes = 0
  const attach = (tag: string, bytes: Uint8Array): unknown => {
    parts.push(bytes)
    partBytes += bytes.length
    return [tag, bytes.length]
  }
  const fields = (entries: Array<[string, unknown]>, depth: number, inError: boolean): object =>
    Object.fromEntries(entries.map(([name, field]) => [name, tagged(field, depth + 1, inError)]))

  function tagged(value: unknown, depth: number, inError: boolean): unknown {
    if (value === null || typeof value === 'string' || typeof value === 'boolean') return value
    if (typeof value === 'number') return Number.isFinite(value) ? value : ['number', String(value)]
    if (value === undefined) return ['undefined']
    if (isBytes(value)) return attach('bytes', value)
    if (value instanceof CID) return attach('cid', value.bytes)
    if (value instanceof Key) return attach('key', value.uint8Array())
    if (value instanceof Date) return ['date', String(value.getTime())]
    if (typeof value === 'object' && depth < MAX_DEPTH) {
      if (Array.isArray(value)) return ['list', Array.from(value, (item) => tagged(item, depth + 1, inError))]
      if (!(value instanceof Error)) return fields(Object.entries(value), depth, inError)
      const hidden = ERROR_FIELDS.filter((name) => name in value).map((name): [string, unknown] => [
        name,
        Reflect.get(value, name),
      ])
      return ['error', fields([['name', value.name], ...Object.entries(value), ...hidden], depth, true)]
    }
    // An error has to get through, whatever it has in it.
    if (inError) return kindOf(value)
    throw new InvalidParametersError(`No call of a repo takes ${kindOf(value)} there.`)
  }

  const text = JSON.stringify(tagged(message, 0, false))
  const textBytes = Buffer.byteLength(text)
  if (textBytes + partBytes > MAX_MESSAGE_BYTES)
    throw new LimitExceededError('One call to a shared repo takes at most 2 GiB. Split it into several.')
  const head = Buffer.allocUnsafe(HEADER_BYTES + textBytes)
  head.writeUInt32BE(textBytes, 0)
  head.writeUInt32BE(partBytes, 4)
  head.write(text, HEADER_BYTES)
  const frame: Frame = []
  let toCopy: Uint8Array[] = [head]
  for (const part of parts) {
    if (!lent.has(part)) toCopy.push(part)
    else {
      frame.push(Buffer.concat(toCopy), part)
      toCopy = []
    }
  }
  return [...frame, Buffer.concat(toCopy)].filter(({ length }) => length > 0)
}

export function bodyLength(header: Buffer): number {
  const length = header.readUInt32BE(0) + header.readUInt32BE(4)
  if (length > MAX_MESSAGE_BYTES) throw new Error('the message is too long')
  return length
}

/** The bytes in the result are views of `body`. */
export function decode(header: Buffer, body: Buffer): unknown {
  let at = header.readUInt32BE(0)
  const message: unknown = JSON.parse(body.toString('utf8', 0, at))
  const take = (length: number): Uint8Array => {
    at += length
    return new Uint8Array(body.buffer, body.byteOffset + at - length, length)
  }

  function revived(value: unknown): unknown {
    if (typeof value !== 'object' || value === null) return value
    if (!Array.isArray(value)) {
      const record = value as Record<string, unknown>
      for (const name of Object.keys(record)) record[name] = revived(record[name])
      return record
    }
    const [tag, content] = value
    if (tag === 'bytes') return take(content)
    if (tag === 'cid') return decodeCid(take(content))
    if (tag === 'key') return new Key(take(content))
    if (tag === 'list') return content.map(revived)
    if (tag === 'number') return Number(content)
    if (tag === 'date') return new Date(Number(content))
    return tag === 'error' ? errorOf(revived(content) as Record<string, unknown>) : undefined
  }
  return revived(message)
}

/** Of the same class as the original, if that is one of ours. */
function errorOf({ message, cause, diagnosis, ...fields }: Record<string, unknown>): Error {
  const known = Object.hasOwn(ERRORS, String(fields.name)) ? ERRORS[String(fields.name)] : Error
  const error: Error = Reflect.construct(
    Error,
    [message, cause === undefined ? {} : { cause }],
    known as typeof Error,
  )
  if (diagnosis !== undefined)
    Object.defineProperty(error, 'diagnosis', { value: diagnosis, configurable: true })
  error.stack = `${fields.name}: ${message}\n    in the process that owns the shared repo`
  return Object.assign(error, fields)
}
