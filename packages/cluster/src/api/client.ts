import type { IncomingMessage } from 'node:http'
import { hasCode, parseJson } from '@stowage/datastore-core/internal'
import {
  bytesIn,
  errorIn,
  type HttpClient,
  HttpError,
  itemsIn,
  multipartOf,
  type Query,
  type RequestOptions,
  serverUrl,
  type Upload,
  withQuery,
} from '@stowage/http/internal'
import { OperationFailedError, type Source } from '@stowage/interface-datastore'
import { MAX_BLOCK_BYTES } from '@stowage/unixfs/internal'
import { ExplainingClient, TlsError } from './explaining-client.js'

const CODES = new Map([
  [400, 'ERR_INVALID_PARAMETERS'],
  [404, 'ERR_NOT_FOUND'],
  [507, 'ERR_QUOTA_EXCEEDED'],
])

/** The command's client of a peer's REST API. */
export class ClusterClient {
  readonly #url: URL
  readonly #token: string | undefined
  readonly #signal: AbortSignal
  readonly #httpClient: HttpClient

  /** `ca` is an authority to trust, in PEM. With it, an address without a scheme is one of HTTPS. */
  constructor(address: string, token: string | undefined, signal: AbortSignal, ca?: string) {
    const url = address
      .replace(/^\d+$/, '127.0.0.1:$&')
      .replace(/^\/(?:ip4|dns4?)\/(.+)\/tcp\/(\d+)$/, '$1:$2')
    const scheme = ca === undefined ? 'http' : 'https'
    this.#url = serverUrl("The peer's address", url.includes('://') ? url : `${scheme}://${url}`, 9094)
    this.#httpClient = new ExplainingClient(ca, '--cacert or STOWAGE_CACERT')
    this.#token = token
    this.#signal = signal
  }

  close(): void {
    this.#httpClient.close()
  }

  /** `route` is a method and a path, with a space between. */
  async one<T>(route: string, query: Query = {}, body?: RequestOptions['body']): Promise<T> {
    const text = String(await bytesIn(await this.#send(route, query, { body }), Infinity))
    return text === '' ? (undefined as T) : parseJson(text, 'The reply')
  }

  async *many<T>(route: string, query: Query = {}, uploads?: Source<Upload>): AsyncGenerator<T> {
    yield* itemsIn<T>(await this.#send(route, query, uploads === undefined ? {} : multipartOf(uploads)))
  }

  /** The last of some blocks, each of which links to the next, unless it is not pinned. The bytes are not checked. */
  async block(chain: string[]): Promise<Uint8Array | undefined> {
    const answer = await this.#send('POST /block', {}, { body: chain.join('\n') }).catch((cause) => {
      if (!hasCode(cause, 'ERR_NOT_FOUND')) throw cause
      throw new OperationFailedError(
        `The peer at ${this.#url.origin} gives no content. Upgrade its Stowage.`,
        { cause },
      )
    })
    const bytes = await bytesIn(answer, MAX_BLOCK_BYTES)
    return answer.statusCode === 204 ? undefined : bytes
  }

  #unreachable(cause: NodeJS.ErrnoException): Error {
    const { origin, protocol, host } = this.#url
    const failure = (advice: string): Error =>
      new OperationFailedError(`Cannot reach a peer at ${origin}: ${cause.message}.${advice}`, { cause })
    if (cause instanceof TlsError) return failure('')
    if (!/^E(?!RR_)[A-Z_]+$/.test(cause.code ?? '') || cause.path) return cause
    // A server that wants TLS hangs up on anything else.
    if (protocol === 'http:' && hasCode(cause, 'ECONNRESET', 'EPIPE'))
      return failure(` If it speaks TLS, pass --api https://${host}.`)
    return failure(' Start one, or pass --api.')
  }

  async #send(route: string, query: Query, { headers, body }: RequestOptions): Promise<IncomingMessage> {
    const [method, path] = route.split(' ')
    const call = {
      method,
      body,
      signal: this.#signal,
      headers: { ...headers, ...(this.#token && { authorization: `Bearer ${this.#token}` }) },
    }
    const answer = await this.#httpClient
      .send(this.#url, withQuery(path as string, query), call)
      .catch((cause) => Promise.reject(this.#unreachable(cause)))
    const status = answer.statusCode as number
    if (status < 300) return answer
    const { message, isFromBody } = await errorIn(answer)
    if (status === 401)
      throw new OperationFailedError(
        this.#token
          ? 'The peer does not know the token in STOWAGE_TOKEN. It is mistyped, has been revoked, or was lost with etcd.'
          : 'The peer wants its token. Set STOWAGE_TOKEN.',
      )
    if (!isFromBody)
      throw new OperationFailedError(`${this.#url.origin} is not a peer's REST API: ${message}. Check --api.`)
    throw new HttpError(status, CODES.get(status) ?? 'ERR_OPERATION_FAILED', message)
  }
}
