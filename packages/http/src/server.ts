// A server on one port, with its limits and its close. It needs no framework, and speaks TLS if it is given a certificate.
import { once } from 'node:events'
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import {
  createSecureServer,
  type Http2ServerRequest,
  type Http2ServerResponse,
  type Http2Session,
} from 'node:http2'
import type { AddressInfo, Server, Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { hasCode } from '@stowage/datastore-core/internal'
import { OpenFailedError } from '@stowage/interface-datastore'
import type { Access } from './access.js'
import { type Address, urlOf } from './address.js'
import { failureOf, HttpError, shuttingDown } from './failures.js'
import type { Tls } from './tls.js'

export const MAX_CONNECTIONS = 1024
/** How long a request may take to arrive, unless its body is a stream. */
export const REQUEST_TIMEOUT = 60_000
/** How long requests in flight get to finish when a server closes. */
export const CLOSE_TIMEOUT = 10_000
/** Of one HTTP/2 connection. */
const MAX_STREAMS = 100
/** Of all connections together. */
const MAX_REQUESTS = 1024
/** In megabytes. What waits to be sent counts, and past this Node refuses new streams. */
const MAX_SESSION_MEMORY = 64
/** Longer than the minute for which most proxies reuse a connection, so that none sends a request as it closes. */
const IDLE_TIMEOUT = 75_000

type RequestListener = (
  request: IncomingMessage | Http2ServerRequest,
  response: ServerResponse | Http2ServerResponse,
) => void

export interface ServerOptions {
  address: Address
  /** With it, the server speaks HTTP/2 and HTTP/1.1 over TLS. */
  tls?: Tls | undefined
  access?: Access | undefined
  /** Is called once, when the port is known. Without TLS, whose certificate is for a name, the URL has the IP address. */
  listenerAt(url: string): RequestListener
  /** Is told of a connection that could not be accepted. */
  onError(error: Error): void
}

export function cannotListen(url: string, cause: unknown): Error {
  const reasons = {
    EADDRINUSE: 'the port is in use',
    EACCES: 'this user may not use the port',
    EADDRNOTAVAIL: 'this machine has no such address',
  }
  const reason =
    Object.entries(reasons).find(([code]) => hasCode(cause, code))?.[1] ?? (cause as Error).message
  return new OpenFailedError(`Cannot listen on ${url}: ${reason}. Choose another address.`, { cause })
}

export async function startServer(options: ServerOptions): Promise<{ url: string; close(): Promise<void> }> {
  const { address, tls, access } = options
  const scheme = tls === undefined ? 'http' : 'https'
  const sessions = new Set<Http2Session>()
  const server = Object.assign(tls === undefined ? createServer() : secureServer(tls, sessions), {
    maxConnections: MAX_CONNECTIONS,
    headersTimeout: REQUEST_TIMEOUT,
    requestTimeout: REQUEST_TIMEOUT,
    // By default Node looks for late requests every 30 seconds, which would add to their time.
    connectionsCheckingInterval: 1000,
    keepAliveTimeout: IDLE_TIMEOUT,
  })
  const accepted = socketsOf(server, 'connection')
  const established = tls === undefined ? accepted : socketsOf(server, 'secureConnection')
  await once(server.listen(address), 'listening').catch((cause) => {
    throw cannotListen(urlOf(address, scheme), cause)
  })
  const { address: ip, port } = server.address() as AddressInfo
  const url = urlOf({ host: tls === undefined ? ip : address.host, port }, scheme)
  const inFlight = new Set<IncomingMessage>()

  async function close(): Promise<void> {
    const deadline = performance.now() + CLOSE_TIMEOUT
    const until = async (isDone: () => boolean): Promise<void> => {
      while (!isDone() && performance.now() < deadline) await sleep(10)
    }
    const closed = new Promise((resolve) => server.close(resolve))
    for (const session of sessions) session.close()
    await until(() => inFlight.size === 0)
    // HTTP/1.0 would take an orderly close for the end of a body that is not whole.
    for (const { httpVersion, socket } of inFlight) if (httpVersion === '1.0') reset(socket)
    for (const socket of established) socket.destroySoon()
    await until(() => established.size === 0)
    for (const socket of accepted) socket.destroy()
    await closed
    // The listeners hear of the end of their requests a moment after the server does.
    await sleep(0)
  }

  let listener: RequestListener
  try {
    listener = options.listenerAt(url)
  } catch (error) {
    await close()
    throw error
  }
  const count = (request: IncomingMessage, response: ServerResponse | Http2ServerResponse): void => {
    inFlight.add(request)
    // In HTTP/2, the response to HEAD has no `close` event until it is ended, but its stream has.
    const closing = 'stream' in response ? response.stream : response
    closing.once('close', () => inFlight.delete(request))
  }
  server.on('error', options.onError).on('request', (request: IncomingMessage, response: ServerResponse) => {
    try {
      if (!server.listening) throw shuttingDown()
      if (inFlight.size >= MAX_REQUESTS)
        throw new HttpError(503, 'ERR_BUSY', 'The server is busy. Try again.')
      access?.(request.headers, request as { method: string; url: string })
    } catch (error) {
      return refuse(response, error)
    }
    // A pipelined request that never gets the connection has no `close` event either.
    if (response.socket === null) response.once('socket', () => count(request, response))
    else count(request, response)
    listener(request, response)
  })
  return { url, close }
}

function secureServer(tls: Tls, sessions: Set<Http2Session>): Server {
  let newest: Socket
  return createSecureServer({
    ...tls,
    allowHTTP1: true,
    noDelay: true,
    handshakeTimeout: REQUEST_TIMEOUT,
    maxSessionMemory: MAX_SESSION_MEMORY,
    settings: { maxConcurrentStreams: MAX_STREAMS },
  })
    .prependListener('secureConnection', (socket) => {
      newest = socket
    })
    .on('session', (session) => {
      // A session hides its socket, and its own `destroy` waits for a client that may never read again.
      const socket = newest
      sessions.add(session)
      session.on('close', () => sessions.delete(session))
      session.setTimeout(IDLE_TIMEOUT, () => socket.destroy())
    })
}

/** The open sockets that a server has announced with an event. */
export function socketsOf(server: Server, event: string): Set<Socket> {
  const sockets = new Set<Socket>()
  server.on(event, (socket: Socket) => {
    sockets.add(socket)
    socket.on('close', () => sockets.delete(socket))
  })
  return sockets
}

/** Node can reset neither a socket that is ending nor one of TLS, and has no public name for the one beneath that. */
function reset(socket: Socket & { _parent?: Socket | null }): void {
  if (socket.writable) (socket._parent ?? socket).resetAndDestroy()
}

function refuse(response: ServerResponse, error: unknown): void {
  const { status, message } = failureOf(error)
  response.writeHead(status, {
    'content-type': 'text/plain; charset=utf-8',
    'x-content-type-options': 'nosniff',
    'cache-control': 'no-store',
    ...(status === 503 && { 'retry-after': '1' }),
  })
  response.end(`${message}\n`)
}
