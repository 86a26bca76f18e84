import type { OutgoingHttpHeaders, ServerResponse } from 'node:http'
import type { Http2ServerResponse } from 'node:http2'
import type { Socket } from 'node:net'
import type { Writable } from 'node:stream'
import { isStandard, type PlainResponse } from '../plain.js'
import { free } from '../serve/freeing.js'

export type Outgoing = ServerResponse | Http2ServerResponse

/** The most that is written at once, and so the least that a client has to take before its time is up. */
const PIECE_BYTES = 256 * 1024

/** Sends one response, no faster than the client takes it. */
export class Reply {
  readonly #outgoing: Outgoing
  readonly #timeout: number
  readonly #left = new AbortController()
  #reader: ReadableStreamDefaultReader<Uint8Array> | undefined
  #timer: NodeJS.Timeout | undefined
  #unfinishedWrites = 0
  #wake: (() => void) | undefined
  #isEnded = false

  constructor(outgoing: Outgoing, timeout: number) {
    this.#outgoing = outgoing
    this.#timeout = timeout
    // In HTTP/2, the response to HEAD has no `close` event until it is ended, but its stream has.
    const closing = 'stream' in outgoing ? outgoing.stream : outgoing
    closing.once('close', this.#onClose)
    // Node never closes an HTTP/2 stream that is reset without an error code while a write waits.
    if ('stream' in outgoing) outgoing.stream.on('aborted', () => outgoing.stream.destroy())
  }

  /** Aborts if the client leaves, or is cut off, before the end of the response. */
  get signal(): AbortSignal {
    return this.#left.signal
  }

  /** Rejects only if nothing has been sent. A body that fails breaks off the response. */
  async send(response: PlainResponse | Response): Promise<void> {
    const outgoing = this.#outgoing
    const { status, body } = response
    const headers = isStandard(response) ? headersOf(response) : response.headers
    const bytes = ArrayBuffer.isView(body) ? body : undefined
    if (body && !ArrayBuffer.isView(body)) this.#reader = body.getReader()
    if (this.signal.aborted) return this.#cancelBody()
    try {
      ;(outgoing as ServerResponse).writeHead(status, headers)
    } catch (error) {
      this.#cancelBody()
      throw error
    }
    if (outgoing.req.method === 'HEAD') this.#cancelBody()
    else if (this.#reader && !(await this.#sendBody(this.#reader, Number(headers['content-length']))))
      return await this.#breakOff()
    this.#isEnded = true
    ;(outgoing as Writable).end(bytes)
    if (!outgoing.writableFinished) this.#startTimer()
  }

  /** Whether the body was whole. `length` is `NaN` if it is not known. */
  async #sendBody(reader: ReadableStreamDefaultReader<Uint8Array>, length: number): Promise<boolean> {
    let sent = 0
    try {
      for (;;) {
        const { value } = await reader.read()
        if (this.signal.aborted) return false
        if (value === undefined) return !(sent < length)
        sent += value.byteLength
        if (!(sent >= 0) || sent > length) return false
        for (let at = 0; at < value.length && !this.signal.aborted; at += PIECE_BYTES) {
          this.#unfinishedWrites++
          const piece = value.subarray(at, at + PIECE_BYTES)
          if (!(this.#outgoing as Writable).write(piece, this.#onWritten)) await this.#allWritten()
        }
        if (this.#unfinishedWrites === 0 && !this.signal.aborted) free(value)
      }
    } catch {
      // Whoever made the body reports its failure.
      return false
    }
  }

  readonly #onClose = (): void => {
    clearTimeout(this.#timer)
    if (this.#isEnded) return
    this.#left.abort()
    this.#cancelBody()
    this.#wake?.()
  }

  readonly #onWritten = (error?: Error | null): void => {
    // Writes fail at once from now on, so a body that never waits would keep the `close` event from coming.
    if (error) this.#onClose()
    else if (--this.#unfinishedWrites === 0) this.#wake?.()
  }

  async #allWritten(): Promise<void> {
    if (this.#unfinishedWrites === 0 || this.signal.aborted) return
    this.#startTimer()
    await new Promise<void>((resolve) => {
      this.#wake = resolve
    })
    clearTimeout(this.#timer)
  }

  #startTimer(): void {
    this.#timer = setTimeout(() => this.#destroy(), this.#timeout).unref()
  }

  /** What came before the failure is of use to a client that checks each block, so that is sent first. */
  async #breakOff(): Promise<void> {
    this.#cancelBody()
    await this.#allWritten()
    if (!this.signal.aborted) this.#destroy()
  }

  #destroy(): void {
    const outgoing = this.#outgoing
    const { httpVersion, socket } = outgoing.req
    // HTTP/1.0 has no chunks, and would take an orderly close of the connection for the body's end.
    if (httpVersion === '1.0' && socket.remotePort !== undefined && !socket.writableEnded)
      tcpSocketOf(socket).resetAndDestroy()
    // Without an error, HTTP/2 would close the stream as if all were well.
    else outgoing.destroy(httpVersion === '2.0' ? new Error('The response was broken off.') : undefined)
  }

  #cancelBody(): void {
    this.#reader?.cancel().catch(() => {})
  }
}

/** Node cannot reset a TLS socket, and has no public name for the one beneath. */
const tcpSocketOf = (socket: Socket & { _parent?: Socket | null }): Socket => socket._parent ?? socket

function headersOf({ headers }: Response): OutgoingHttpHeaders {
  const all: OutgoingHttpHeaders = {}
  for (const [name, value] of headers) all[name] = name === 'set-cookie' ? headers.getSetCookie() : value
  return all
}
