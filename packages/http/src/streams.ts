import type { FastifyRequest } from 'fastify'
import { bounded, tooLarge } from './bodies.js'
import { HttpError } from './failures.js'

export const UPLOAD_IDLE_TIMEOUT = 60_000
/** In bytes a second. It is far below any working line, since a slow upload is better than a refused one. */
const MIN_UPLOAD_RATE = 1024

/** One JSON value to a line. */
export async function* asLines<T>(
  items: AsyncIterable<T> | Iterable<T>,
  show: (item: T) => unknown = (item) => item,
): AsyncGenerator<string> {
  for await (const item of items) yield `${JSON.stringify(show(item))}\n`
}

/**
 * A body that is read as a stream. A client that sends too slowly is cut off: it has a minute in hand, which runs down
 * while this waits for it, and which each byte fills up again at the least rate. The time in which the caller does not
 * ask for more is not the client's, and does not count.
 */
export async function* uploadIn(
  { raw, headers }: FastifyRequest,
  maxBytes: number,
): AsyncGenerator<Uint8Array> {
  if (Number(headers['content-length']) > maxBytes) throw tooLarge(maxBytes)
  const pieces = bounded(raw.iterator({ destroyOnReturn: false }), maxBytes)
  let timeLeft = UPLOAD_IDLE_TIMEOUT
  let timer: NodeJS.Timeout | undefined
  try {
    for (;;) {
      const askedAt = performance.now()
      const { done, value } = await new Promise<IteratorResult<Uint8Array>>((resolve, reject) => {
        timer = setTimeout(() => reject(tooSlow()), Math.max(0, timeLeft))
        pieces.next().then(resolve, reject)
      })
      clearTimeout(timer)
      if (done) return
      const earned = (1000 * value.length) / MIN_UPLOAD_RATE
      timeLeft = Math.min(UPLOAD_IDLE_TIMEOUT, timeLeft - (performance.now() - askedAt) + earned)
      yield value
    }
  } finally {
    clearTimeout(timer)
    // Many clients read the answer only after sending their body, so the rest is read and dropped for a few seconds.
    if (!raw.readableEnded) {
      const lingering = setTimeout(() => raw.destroy(), 5000).unref()
      raw.once('end', () => clearTimeout(lingering))
    }
    // This is not awaited, since it comes after a read that may still be waiting for the client.
    void pieces.return(undefined).then(() => raw.resume())
  }
}

const tooSlow = (): HttpError =>
  new HttpError(
    408,
    'ERR_LIMIT_EXCEEDED',
    'The upload has stopped for a minute, or is slower than the limit of 1 KiB a second. If a slow program makes it, write it to a file first.',
  )
