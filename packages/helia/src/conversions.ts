// What the two interfaces have in different forms.
import { kindOf } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidValueError, type Key, type Source } from '@stowage/interface-datastore'
import { Key as TheirKey } from 'interface-datastore'

export const theirKey = (key: Key): TheirKey => new TheirKey(key.uint8Array(), false)

/** Helia passes options of its own along, which Stowage would refuse. */
export const signalOf = (options: AbortOptions | undefined): AbortOptions | undefined =>
  options?.signal && { signal: options.signal }

/** A block's bytes in a buffer of their own. A stream may use its buffer again. */
export async function joined(pieces: Source<Uint8Array>): Promise<Uint8Array> {
  if (!(Symbol.asyncIterator in Object(pieces) || Symbol.iterator in Object(pieces))) throw notBytes(pieces)
  const copies: Uint8Array[] = []
  let length = 0
  for await (const piece of pieces) {
    if (!ArrayBuffer.isView(piece)) throw notBytes(piece)
    copies.push(new Uint8Array(piece))
    length += piece.length
  }
  if (copies.length === 1) return copies[0] as Uint8Array
  const bytes = new Uint8Array(length)
  for (const copy of copies.reverse()) {
    length -= copy.length
    bytes.set(copy, length)
  }
  return bytes
}

function notBytes(given: unknown): InvalidValueError {
  return new InvalidValueError(`A block is a Uint8Array or a stream of them, not ${kindOf(given)}.`)
}
