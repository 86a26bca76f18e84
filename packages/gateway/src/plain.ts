// The gateway works on these plain objects. In Node, making a `Request` and a `Response` takes about as long as all else
// that a small block needs, so `nodeListener` passes them by.
import { InvalidParametersError } from '@stowage/interface-datastore'

export interface PlainRequest {
  method: string
  url: URL
  signal: AbortSignal
  /** The name is in lower case. */
  header(name: string): string | undefined
  /** For the app's callbacks. Each call gives the same object. */
  standard(): Request
}

export interface PlainResponse {
  status: number
  /** The names are in lower case. */
  headers: Record<string, string>
  body: Uint8Array | ReadableStream<Uint8Array> | undefined
}

/** A standard response is one that the app has made. */
export type PlainHandler = (request: PlainRequest) => Promise<PlainResponse | Response>
type Handler = (request: Request) => Response | Promise<Response>

const plainForms = new WeakMap<Handler, PlainHandler>()

/** Some servers replace the global `Response`, so `instanceof` would miss one. */
export const isStandard = (response: unknown): response is Response =>
  typeof (response as Response | undefined)?.arrayBuffer === 'function'

export function standardHandler(answer: PlainHandler): (request: Request) => Promise<Response> {
  async function handle(request: Request): Promise<Response> {
    if (typeof request?.headers?.get !== 'function')
      throw new InvalidParametersError(
        "A gateway's handler takes a standard Request. For node:http or Express, wrap it in nodeListener from @stowage/gateway/node.",
      )
    const response = await answer({
      method: request.method,
      url: new URL(request.url),
      signal: request.signal,
      header: (name) => request.headers.get(name) ?? undefined,
      standard: () => request,
    })
    if (isStandard(response)) return response
    const { status, headers, body } = response
    return new Response(body as Uint8Array<ArrayBuffer> | undefined, { status, headers })
  }
  plainForms.set(handle, answer)
  return handle
}

export const plainHandler = (handle: Handler): PlainHandler =>
  plainForms.get(handle) ?? (async (request) => await handle(request.standard()))
