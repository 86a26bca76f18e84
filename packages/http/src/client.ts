import { Agent, type IncomingMessage, type OutgoingHttpHeaders, request } from 'node:http'
import { Agent as SecureAgent, request as secureRequest } from 'node:https'
import { pipeline } from 'node:stream/promises'
import { parseJson, throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import { bytesIn, linesIn } from './bodies.js'
import { contextTrusting } from './tls.js'

const MAX_ERROR_BYTES = 2 ** 20
const MAX_JSON_BYTES = 16 * 2 ** 20

export interface RequestOptions extends AbortOptions {
  method?: string
  headers?: OutgoingHttpHeaders
  body?: Uint8Array | string | AsyncIterable<Uint8Array | string>
  /** Gives up after this many milliseconds in which no byte has moved. */
  idleTimeout?: number
}

export function serverUrl(what: string, text: string, usualPort: number): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined
  if (url !== undefined && /^https?:$/.test(url.protocol) && url.pathname === '/') return url
  throw new InvalidParametersError(
    `${what} has to be a URL without a path, such as http://127.0.0.1:${usualPort}.`,
  )
}

/** Makes requests over keep-alive connections. It follows no redirect, and uses no proxy. */
export class HttpClient {
  readonly #plain = new Agent({ keepAlive: true })
  readonly #secure: SecureAgent

  /** `ca` has authorities to trust beside the usual ones, in PEM. */
  constructor({ ca }: { ca?: string | undefined } = {}) {
    const secureContext = ca === undefined ? undefined : contextTrusting(ca)
    this.#secure = new SecureAgent({ keepAlive: true, secureContext })
  }

  send(
    server: URL,
    path: string,
    { method = 'GET', headers, body, idleTimeout, signal }: RequestOptions,
  ): Promise<IncomingMessage> {
    return new Promise<IncomingMessage>((resolve, reject) => {
      const isSecure = server.protocol === 'https:'
      const options = {
        path,
        method,
        headers,
        signal,
        timeout: idleTimeout,
        agent: isSecure ? this.#secure : this.#plain,
      }
      let answer: IncomingMessage | undefined
      const sent = (isSecure ? secureRequest : request)(server, options, (response) => {
        answer = response
        resolve(response)
      })
      const fail = (error: Error): void => void (answer ?? sent).destroy(error)
      const breakOff = (error: Error): void => {
        reject(error)
        fail(error)
      }
      sent.on('error', reject).on('timeout', () => fail(new Error(`nothing came for ${idleTimeout} ms`)))
      if (typeof body !== 'object' || body instanceof Uint8Array) sent.end(body)
      // A server that refuses a body answers before it has all of it, and that answer says more than the broken pipe.
      else pipeline(failingWith(body, breakOff), sent).catch(() => {})
    }).catch((error) => {
      throwIfAborted(signal)
      throw error
    })
  }

  close(): void {
    this.#plain.destroy()
    this.#secure.destroy()
  }
}

async function* failingWith<T>(
  source: AsyncIterable<T>,
  onFailure: (error: Error) => void,
): AsyncGenerator<T> {
  try {
    yield* source
  } catch (error) {
    onFailure(error as Error)
    throw error
  }
}

export async function jsonIn<T>(response: IncomingMessage): Promise<T> {
  return parseJson(String(await bytesIn(response, MAX_JSON_BYTES)), 'The reply')
}

/**
 * The message of a failed answer: `message` or Kubo's `Message` in a JSON body. If the body has neither,
 * `isFromBody` is false, and the message gives the status.
 */
export async function errorIn(response: IncomingMessage): Promise<{ message: string; isFromBody: boolean }> {
  const text = String(await bytesIn(response, MAX_ERROR_BYTES))
  const body = response.headers['content-type']?.includes('json') ? parseJson(text, 'The reply') : {}
  const given = body.message ?? body.Message ?? undefined
  return {
    message: given ?? `it answered ${response.statusCode} ${response.statusMessage}`,
    isFromBody: given !== undefined,
  }
}

/** Reads one JSON value from each line. A failure after the first value comes in the trailer `X-Stream-Error`. */
export async function* itemsIn<T>(response: IncomingMessage): AsyncGenerator<T> {
  for await (const line of linesIn(response)) if (line.trim() !== '') yield parseJson(line, 'The reply')
  const failure = response.trailers['x-stream-error']
  if (failure) throw new Error(failure)
}

export type Query = Record<string, { toString(): string } | undefined>

export function withQuery(path: string, query: Query): string {
  const given = Object.entries(query).filter(([, value]) => value !== undefined)
  return `${path}?${new URLSearchParams(given.map(([name, value]): [string, string] => [name, String(value)]))}`
}
