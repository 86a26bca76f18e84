import type { IncomingMessage } from 'node:http'
import { parseJson } from '@stowage/datastore-core/internal'
import {
  bytesIn,
  errorIn,
  HttpClient,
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
  readonly #httpClient = new HttpClient()

  constructor(address: string, token: string | undefined, signal: AbortSignal) {
    const url = address
      .replace(/^\d+$/, '127.0.0.1:$&')
      .replace(/^\/(?:ip4|dns4?)\/(.+)\/tcp\/(\d+)$/, '$1:$2')
    this.#url = serverUrl("The peer's address", url.includes('://') ? url : `http://${url}`, 9094)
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
      .catch((cause) => {
        if (!/^E[A-Z_]+$/.test(cause.code) || cause.code.startsWith('ERR_') || cause.path) throw cause
        throw new OperationFailedError(
          `Cannot reach a peer at ${this.#url.origin}: ${cause.message}. Start one, or pass --api.`,
          { cause },
        )
      })
    const status = answer.statusCode as number
    if (status < 300) return answer
    const { message, isFromBody } = await errorIn(answer)
    if (status === 401)
      throw new OperationFailedError(
        this.#token
          ? 'The peer has another token than STOWAGE_TOKEN.'
          : 'The peer wants its token. Set STOWAGE_TOKEN.',
      )
    if (!isFromBody)
      throw new OperationFailedError(`${this.#url.origin} is not a peer's REST API: ${message}. Check --api.`)
    throw new HttpError(status, CODES.get(status) ?? 'ERR_OPERATION_FAILED', message)
  }
}
