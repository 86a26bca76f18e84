import type { IncomingMessage } from 'node:http'
import { tooLarge } from './bodies.js'
import { badRequest, HttpError } from './failures.js'

const MAX_BUFFERED_BYTES = 64 * 2 ** 20
/** There is room for this many bodies of the largest size, however large that is. */
const MIN_BODIES = 4
/** A body needs no room until more than this has arrived. The limit on connections bounds such bodies. */
const SMALL_BYTES = 16 * 1024
/** How long a body that has room may be silent while another waits. */
const MAX_SILENCE = 2000

interface Body {
  request: IncomingMessage
  maxBytes: number
  fail(error: Error): void
}

/**
 * Reads the bodies of one listener whole, within a bound on the memory of all that are unfinished. A large body gets room
 * for its whole length, so that it can finish, and is not read further until then. One that has fallen silent is refused
 * when its room is needed, so stalled clients cannot keep out one that sends.
 */
export class BufferedBodies {
  readonly #maxBodyBytes: number
  /** The bodies that have room, each with the time of its last piece, from the longest silent to the latest. */
  readonly #heardAt = new Map<Body, number>()
  #waiting = new Set<Body>()
  #freeBytes: number
  #timer: NodeJS.Timeout | undefined

  constructor(maxBodyBytes: number) {
    this.#maxBodyBytes = maxBodyBytes
    this.#freeBytes = Math.max(MAX_BUFFERED_BYTES, MIN_BODIES * maxBodyBytes)
  }

  read(request: IncomingMessage): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const maxBytes = Number(request.headers['content-length'] ?? this.#maxBodyBytes)
      if (maxBytes > this.#maxBodyBytes) throw tooLarge(this.#maxBodyBytes)
      // One buffer that grows, since a list of tiny pieces would take far more memory than their bytes.
      let [buffer, length] = [Buffer.alloc(0), 0]
      const stop = (): void => {
        request.off('data', take).off('end', end)
        buffer = Buffer.alloc(0)
        this.#release(body)
      }
      const fail = (error: Error): void => {
        reject(error)
        stop()
      }
      const end = (): void => {
        resolve(buffer.subarray(0, length))
        stop()
      }
      const body: Body = { request, maxBytes, fail }
      const take = (piece: Buffer): void => {
        const needed = length + piece.length
        if (needed > maxBytes) {
          fail(tooLarge(this.#maxBodyBytes))
        } else if (needed > SMALL_BYTES && !this.#heardAt.has(body)) {
          request.pause().unshift(piece)
          this.#waiting.add(body)
          this.#admit()
        } else {
          if (needed > buffer.length) buffer = Buffer.concat([buffer], Math.min(maxBytes, 2 * needed))
          length += piece.copy(buffer, length)
          if (this.#heardAt.delete(body)) this.#heardAt.set(body, performance.now())
        }
      }
      request.on('data', take).on('end', end)
      request.on('error', () => fail(badRequest('The body broke off.')))
    })
  }

  /** Gives room to the waiting bodies, in order of arrival. */
  #admit(): void {
    clearTimeout(this.#timer)
    for (const body of this.#waiting) {
      if (body.maxBytes > this.#freeBytes) {
        this.#refuseSilent()
        return
      }
      this.#freeBytes -= body.maxBytes
      this.#waiting.delete(body)
      this.#heardAt.set(body, performance.now())
      body.request.resume()
    }
  }

  /** Either way `#admit` runs again. */
  #refuseSilent(): void {
    const [body, heardAt] = this.#heardAt.entries().next().value as [Body, number]
    const timeLeft = heardAt + MAX_SILENCE - performance.now()
    if (timeLeft > 0) {
      this.#timer = setTimeout(() => this.#admit(), timeLeft)
      return
    }
    // Those that wait may have stalled too, which shows only once they are read. So this room goes to the latest.
    this.#waiting = new Set([...[...this.#waiting].slice(-1), ...this.#waiting])
    body.fail(busy())
  }

  #release(body: Body): void {
    if (this.#heardAt.delete(body)) this.#freeBytes += body.maxBytes
    else if (!this.#waiting.delete(body)) return
    this.#admit()
  }
}

const busy = (): HttpError =>
  new HttpError(
    503,
    'ERR_BUSY',
    'The server has too many unfinished requests, and dropped this one, which had fallen silent. Try again.',
  )
