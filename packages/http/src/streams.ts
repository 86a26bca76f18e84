import type { FastifyRequest } from 'fastify'
import { bounded, tooLarge } from './bodies.js'

export const UPLOAD_IDLE_TIMEOUT = 60_000

/** One JSON value to a line. */
export async function* asLines<T>(
  items: AsyncIterable<T> | Iterable<T>,
  show: (item: T) => unknown = (item) => item,
): AsyncGenerator<string> {
  for await (const item of items) yield `${JSON.stringify(show(item))}\n`
}

/** A body that is read as a stream. A client that falls silent in the middle of it is cut off. */
export async function* uploadIn(
  { raw, headers }: FastifyRequest,
  maxBytes: number,
): AsyncGenerator<Uint8Array> {
  if (Number(headers['content-length']) > maxBytes) throw tooLarge(maxBytes)
  const cutOff = (): NodeJS.Timeout => setTimeout(() => raw.destroy(), UPLOAD_IDLE_TIMEOUT)
  let timer = cutOff()
  try {
    for await (const piece of bounded(raw.iterator({ destroyOnReturn: false }), maxBytes)) {
      clearTimeout(timer)
      yield piece
      timer = cutOff()
    }
  } finally {
    clearTimeout(timer)
    // Many clients read the answer only after sending their body, so the rest is read and dropped for a few seconds.
    if (!raw.readableEnded) {
      const lingering = setTimeout(() => raw.destroy(), 5000).unref()
      raw.once('end', () => clearTimeout(lingering)).resume()
    }
  }
}
