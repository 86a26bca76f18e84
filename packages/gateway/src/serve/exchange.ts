import { type Budget, HeldBlocks } from './held-blocks.js'
import type { Settings } from './options.js'
import { ServedBlocks } from './served-blocks.js'

/** Lets pages of other origins read responses, as Kubo does. */
const OPEN_TO_ALL = {
  'access-control-allow-origin': '*',
  'access-control-expose-headers': 'Content-Length, Content-Range, Etag, Ipfs-Uri, X-Ipfs-Roots',
}

/** One request, and what is gathered for its response. */
export class Exchange {
  readonly request: Request
  readonly url: URL
  readonly settings: Settings
  readonly budget: Budget
  readonly blocks: ServedBlocks
  readonly held: HeldBlocks
  /** The headers that every response to it has, even an error. Their names are in lower case. */
  readonly headers: Record<string, string>
  /** Whether a stream outlives the handler's call, and so releases the blocks itself. */
  isStreaming = false

  constructor(request: Request, settings: Settings, budget: Budget) {
    this.request = request
    this.url = new URL(request.url)
    this.settings = settings
    this.budget = budget
    this.blocks = new ServedBlocks(settings, request.signal)
    this.held = new HeldBlocks(this.blocks, budget)
    // An app may decide by the client's address, which any page in that client's browser shares.
    this.headers = settings.authorize === undefined ? { ...OPEN_TO_ALL } : {}
  }

  get isHead(): boolean {
    return this.request.method === 'HEAD'
  }

  header(name: string): string | undefined {
    return this.request.headers.get(name) ?? undefined
  }

  respond(
    status: number,
    headers: Record<string, string>,
    body?: Uint8Array | ReadableStream<Uint8Array>,
  ): Response {
    const all = { ...this.headers, ...headers }
    if (ArrayBuffer.isView(body)) all['content-length'] ??= String(body.length)
    return new Response(this.isHead ? null : (body as Uint8Array<ArrayBuffer> | undefined), {
      status,
      headers: all,
    })
  }

  /** What follows from a client's leaving is no failure. */
  report(error: unknown): void {
    if (this.request.signal.aborted) return
    try {
      this.settings.onError?.(error instanceof Error ? error : new Error(String(error)), this.request)
    } catch {
      // The client still has to be answered, and there is nobody else to tell.
    }
  }
}
