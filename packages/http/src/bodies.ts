// Reads the body of a request or an answer, within a limit on its size.
import { formatBytes } from '@stowage/datastore-core/internal'
import { LimitExceededError, type Source } from '@stowage/interface-datastore'

const MAX_LINE_BYTES = 2 ** 20

export async function* bounded(
  source: AsyncIterable<Uint8Array>,
  maxBytes: number,
): AsyncGenerator<Uint8Array> {
  let bytes = 0
  for await (const piece of source) {
    bytes += piece.length
    if (bytes > maxBytes) throw tooLarge(maxBytes)
    yield piece
  }
}

export const tooLarge = (maxBytes: number): LimitExceededError =>
  new LimitExceededError(`The body is larger than the limit of ${formatBytes(maxBytes)}.`)

export async function bytesIn(source: AsyncIterable<Uint8Array>, maxBytes: number): Promise<Buffer> {
  const pieces: Uint8Array[] = []
  for await (const piece of bounded(source, maxBytes)) pieces.push(piece)
  return Buffer.concat(pieces)
}

export async function* linesIn(source: Source<Uint8Array>): AsyncGenerator<string> {
  const decoder = new TextDecoder('utf-8', { fatal: true })
  let rest = ''
  for await (const piece of source) {
    const lines = (rest + decoder.decode(piece, { stream: true })).split('\n')
    rest = lines.pop() as string
    if (rest.length > MAX_LINE_BYTES)
      throw new LimitExceededError(`A line is longer than ${formatBytes(MAX_LINE_BYTES)}.`)
    yield* lines
  }
  yield rest + decoder.decode()
}
