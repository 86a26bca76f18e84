import { once } from 'node:events'
import type { OutgoingHttpHeaders } from 'node:http'
import type { AddressInfo, Socket } from 'node:net'
import { hasCode, onAbort, quote } from '@stowage/datastore-core/internal'
import { type FastifyInstance, type FastifyReply, type FastifyRequest, fastify } from 'fastify'
import type { Access } from './access.js'
import { type Address, urlOf } from './address.js'
import { BufferedBodies } from './buffered-bodies.js'
import { type Failure, failureOf, HttpError, shuttingDown } from './failures.js'
import { CLOSE_TIMEOUT, cannotListen, MAX_CONNECTIONS, REQUEST_TIMEOUT, socketsOf } from './server.js'
import type { Tls } from './tls.js'

/** How long `/health` waits for a store. */
export const HEALTH_TIMEOUT = 2000
/** Of a request's URL and headers together. */
const MAX_HEADER_BYTES = 32 * 1024

export interface ListenerOptions {
  address: Address
  /** With it, the listener speaks HTTPS only. It comes from `checkTls`, `readTls` or `tlsIn`. */
  tls?: Tls | undefined
  access: Access
  /** A body is read whole, up to this size. Without it, routes read `request.raw` and bound that themselves. */
  maxBodyBytes?: number
  /** Makes the JSON body of the answer to a failed request. */
  describe(failure: Failure): unknown
  /** Is called with the failures that are not the client's fault. */
  onError?: ((error: Error) => void) | undefined
}

interface StreamOptions {
  /** The status if there is no piece at all. */
  ifEmpty?: number
  /** Cuts off a client that reads nothing for this many milliseconds. Set it where other requests wait for this one. */
  drainTimeout?: number
}

/** A server on one port, with access control, limits, error answers and a graceful close. `/health` needs no access. */
export class Listener {
  readonly app: FastifyInstance
  readonly #address: Address
  readonly #scheme: string
  readonly #accepted: Set<Socket>
  /** The connections that are past their handshake. */
  readonly #established: Set<Socket>
  readonly #onError: ListenerOptions['onError']
  readonly #closing = new AbortController()

  constructor({ address, tls, access, maxBodyBytes, describe, onError }: ListenerOptions) {
    this.#address = address
    this.#scheme = tls === undefined ? 'http' : 'https'
    // By default Node looks for late requests every 30 seconds, which would add to their time.
    const http = { maxHeaderSize: MAX_HEADER_BYTES, connectionsCheckingInterval: 1000 }
    const app: FastifyInstance = fastify({
      ...(tls
        ? { https: { ...http, cert: tls.cert, key: tls.key, handshakeTimeout: REQUEST_TIMEOUT } }
        : { http }),
      requestTimeout: maxBodyBytes === undefined ? 0 : REQUEST_TIMEOUT,
      return503OnClosing: false,
      routerOptions: { maxParamLength: 16_384, querystringParser: () => ({}) },
      // The router decodes a path as UTF-8, which a key need not be. Escaping each % makes it decode to the path as sent.
      rewriteUrl: ({ url = '' }) => url.replace(/^[^?]*/, (path) => path.replaceAll('%', '%25')),
    })
    this.app = app
    app.server.maxConnections = MAX_CONNECTIONS
    app.server.headersTimeout = REQUEST_TIMEOUT
    this.#accepted = socketsOf(app.server, 'connection')
    this.#established = tls === undefined ? this.#accepted : socketsOf(app.server, 'secureConnection')
    this.#onError = onError
    app.removeAllContentTypeParsers()
    const bodies = maxBodyBytes === undefined ? undefined : new BufferedBodies(maxBodyBytes)
    app.addContentTypeParser('*', async ({ raw }: FastifyRequest) => await bodies?.read(raw))

    app.addHook('onRequest', async ({ headers, method, originalUrl: url, routeOptions }, reply) => {
      reply.header('x-content-type-options', 'nosniff')
      if (this.#closing.signal.aborted) throw shuttingDown()
      // The body is read as bytes whatever its type, and Fastify would refuse a malformed type.
      if (maxBodyBytes !== undefined) delete headers['content-type']
      if (routeOptions.url !== '/health') access(headers, { method, url })
    })
    app.setNotFoundHandler(({ method, originalUrl }) => {
      throw new HttpError(
        404,
        'ERR_NO_ROUTE',
        `There is no ${method} ${quote(originalUrl.split('?')[0])} here.`,
      )
    })
    app.setErrorHandler((error, _request, reply) => {
      const known = hasCode(error, 'ERR_ABORTED') && this.#closing.signal.aborted ? shuttingDown() : error
      const failure = failureOf(known)
      if (failure.status >= 500 && !hasCode(known, 'ERR_ABORTED', 'ERR_NOT_OPEN', 'ERR_BUSY'))
        onError?.(known as Error)
      if (failure.code === 'ERR_BUSY') reply.header('retry-after', '1')
      if (failure.status === 401) reply.header('www-authenticate', 'Bearer')
      return reply.code(failure.status).type('application/json').send(describe(failure))
    })
  }

  /** Resolves to the listener's URL. */
  async listen(): Promise<string> {
    try {
      await this.app.listen(this.#address)
    } catch (cause) {
      throw cannotListen(urlOf(this.#address, this.#scheme), cause)
    }
    return urlOf({ ...this.#address, port: (this.app.server.address() as AddressInfo).port }, this.#scheme)
  }

  /** A signal for a request's work. It aborts when the client has gone, or the listener closes. */
  signalOf(reply: FastifyReply): AbortSignal {
    const controller = new AbortController()
    const unsubscribe = onAbort(this.#closing.signal, () => controller.abort())
    reply.raw.once('close', () => {
      unsubscribe()
      controller.abort()
    })
    return controller.signal
  }

  /**
   * Answers with pieces as they come. A failure before the first is an ordinary one, and a later one is put in the
   * trailer `X-Stream-Error`.
   */
  async stream(
    reply: FastifyReply,
    pieces: AsyncIterable<string | Uint8Array>,
    { ifEmpty = 204, drainTimeout }: StreamOptions = {},
  ): Promise<void> {
    const { raw } = reply
    const gone = this.signalOf(reply)
    const begin = (status: number): void => {
      reply.hijack()
      const more = status === 200 && {
        'transfer-encoding': 'chunked',
        trailer: 'X-Stream-Error',
        'x-chunked-output': '1',
      }
      raw.writeHead(status, {
        ...(reply.getHeaders() as OutgoingHttpHeaders),
        'content-type': 'application/json',
        ...more,
      })
    }
    try {
      for await (const piece of pieces) {
        if (!raw.headersSent) begin(200)
        if (raw.write(piece)) continue
        const timer = drainTimeout === undefined ? undefined : setTimeout(() => raw.destroy(), drainTimeout)
        await once(raw, 'drain', { signal: gone }).finally(() => clearTimeout(timer))
      }
      if (!raw.headersSent) begin(ifEmpty)
    } catch (error) {
      if (!raw.headersSent) throw error
      const { status, message } = failureOf(gone.aborted ? shuttingDown() : error)
      if (status >= 500 && !gone.aborted) this.#onError?.(error as Error)
      raw.addTrailers({ 'X-Stream-Error': message.replace(/[^ -~]/g, '?').slice(0, 2000) || 'failed' })
    }
    raw.end()
  }

  async close(): Promise<void> {
    this.#closing.abort()
    const { server } = this.app
    // Node's own calls know nothing of a connection that is still in its handshake.
    const closeAll = (): void => {
      for (const socket of this.#accepted) socket.destroy()
    }
    const closeIdle = (): void => (this.#established.size === 0 ? closeAll() : server.closeIdleConnections())
    const timers = [setInterval(closeIdle, 20), setTimeout(closeAll, CLOSE_TIMEOUT)]
    try {
      await this.app.close()
    } finally {
      for (const timer of timers) clearTimeout(timer)
    }
  }
}
