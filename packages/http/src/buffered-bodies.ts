import type { IncomingMessage } from 'node:http'
import { tooLarge } from './bodies.js'
import { badRequest, HttpError } from './failures.js'

const MAX_BUFFERED_BYTES = 64 * 2 ** 20
/** There is room for this many bodies of the largest size, however large that is. */
const MIN_BODIES = 4

type Fail = (error: Error) => void

/**
 * Reads the bodies of one listener whole, within a bound on the memory of all that are unfinished. Room is taken as
 * bytes arrive, never for a length that is only announced. When it runs out, the body that has been silent longest is
 * refused, so stalled clients cannot keep out one that sends.
 */
export class BufferedBodies {
  readonly #maxBodyBytes: number
  /** The size of each body's buffer, from the longest silent to the latest. */
  readonly #sizes = new Map<Fail, number>()
  #freeBytes: number

  constructor(maxBodyBytes: number) {
    this.#maxBodyBytes = maxBodyBytes
    this.#freeBytes = Math.max(MAX_BUFFERED_BYTES, MIN_BODIES * maxBodyBytes)
  }

  read(request: IncomingMessage): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const most = Number(request.headers['content-length'] ?? this.#maxBodyBytes)
      if (most > this.#maxBodyBytes) throw tooLarge(this.#maxBodyBytes)
      // One buffer that grows, since a list of tiny pieces would take far more memory than their bytes.
      let [buffer, length] = [Buffer.alloc(0), 0]
      const stop = (): void => {
        request.off('data', take).off('end', end)
        this.#release(fail)
        buffer = Buffer.alloc(0)
      }
      const fail: Fail = (error) => {
        reject(error)
        stop()
      }
      const end = (): void => {
        resolve(buffer.subarray(0, length))
        stop()
      }
      const take = (piece: Buffer): void => {
        const needed = length + piece.length
        if (needed > most) {
          fail(tooLarge(this.#maxBodyBytes))
          return
        }
        if (needed > buffer.length) buffer = Buffer.concat([buffer], Math.min(most, 2 * needed))
        length += piece.copy(buffer, length)
        this.#reserve(fail, buffer.length)
      }
      request.on('data', take).on('end', end)
      request.on('error', () => fail(badRequest('The body broke off.')))
    })
  }

  #reserve(body: Fail, bytes: number): void {
    this.#release(body)
    this.#sizes.set(body, bytes)
    this.#freeBytes -= bytes
    while (this.#freeBytes < 0) {
      const [longestSilent] = this.#sizes.keys()
      longestSilent?.(
        new HttpError(
          503,
          'ERR_BUSY',
          'The server has too many unfinished requests, and dropped this one. Try again.',
        ),
      )
    }
  }

  #release(body: Fail): void {
    this.#freeBytes += this.#sizes.get(body) ?? 0
    this.#sizes.delete(body)
  }
}
