import { InvalidParametersError, type Source } from '@stowage/interface-datastore'
import { kindOf } from '@stowage/repo/internal'

/** Text stands for its UTF-8. A stream may use its buffer again once it is asked for the next piece. */
export type Content = Uint8Array | string | Blob | Source<Uint8Array | string>

const encoder = new TextEncoder()

export async function* piecesOf(content: Content): AsyncGenerator<Uint8Array> {
  const isWhole = typeof content === 'string' || ArrayBuffer.isView(content)
  const source = isWhole ? [content] : content instanceof Blob ? content.stream() : content
  if (!(Symbol.asyncIterator in Object(source) || Symbol.iterator in Object(source))) throw notBytes(content)
  for await (const piece of source) {
    if (typeof piece === 'string') yield encoder.encode(piece)
    else if (ArrayBuffer.isView(piece)) yield new Uint8Array(piece.buffer, piece.byteOffset, piece.byteLength)
    else throw notBytes(piece)
  }
}

function notBytes(given: unknown): InvalidParametersError {
  return new InvalidParametersError(
    `Content is a Uint8Array, text, a Blob or a stream of bytes, not ${kindOf(given)}.`,
  )
}
