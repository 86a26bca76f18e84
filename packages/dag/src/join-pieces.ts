import { kindOf } from '@stowage/datastore-core/internal'
import type { Source } from '@stowage/interface-datastore'
import { InvalidValueError } from '@stowage/interface-datastore'
/** A block's bytes in a buffer of their own. A stream may use its buffer again. */
export async function joinPieces(pieces: Source<Uint8Array>): Promise<Uint8Array> {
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
