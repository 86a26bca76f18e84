import { abortable, kindOf } from '@stowage/datastore-core/internal'
import { InvalidParametersError, type Source } from '@stowage/interface-datastore'

/** Text stands for its UTF-8. A stream may use its buffer again once it is asked for the next piece. */
export type Content = Uint8Array | ArrayBuffer | string | Blob | Source<Uint8Array | string>

const encoder = new TextEncoder()

export async function* piecesOf(
  content: Content,
  signal: AbortSignal | undefined,
): AsyncGenerator<Uint8Array> {
  if (content instanceof ArrayBuffer) return yield new Uint8Array(content)
  const isWhole = typeof content === 'string' || ArrayBuffer.isView(content)
  const source = isWhole ? [content] : content instanceof Blob ? content.stream() : content
  if (!(Symbol.asyncIterator in Object(source) || Symbol.iterator in Object(source))) throw notBytes(content)
  for await (const piece of untilAborted(source as Source<unknown>, signal)) {
    if (typeof piece === 'string') yield encoder.encode(piece)
    else if (ArrayBuffer.isView(piece)) yield new Uint8Array(piece.buffer, piece.byteOffset, piece.byteLength)
    else throw notBytes(piece)
  }
}

/** Ends at an abort even while the source has stalled. */
export async function* untilAborted<T>(
  source: Source<T>,
  signal: AbortSignal | undefined,
): AsyncGenerator<T> {
  if (signal === undefined || !(Symbol.asyncIterator in source)) return yield* source
  const iterator = source[Symbol.asyncIterator]()
  try {
    for (;;) {
      const { value, done } = await abortable(iterator.next(), signal)
      if (done) return
      yield value
    }
  } finally {
    // A stalled source ends only once it delivers, unless it is a stream of Node's.
    const ended = Promise.allSettled([iterator.return?.()])
    if (signal.aborted) (source as { destroy?(): void }).destroy?.()
    else await ended
  }
}

function notBytes(given: unknown): InvalidParametersError {
  return new InvalidParametersError(
    `Content is a Uint8Array, text, a Blob or a stream of bytes, not ${kindOf(given)}.`,
  )
}
