import type { PlainRequest, PlainResponse } from '../plain.js'
import { type Budget, HeldBlocks } from './held-blocks.js'
import type { Settings } from './options.js'
import { Refusal } from './refusal.js'
import { ServedBlocks } from './served-blocks.js'

/** Lets pages of other origins read responses, as Kubo does. */
const OPEN_TO_ALL = {
  'access-control-allow-origin': '*',
  'access-control-expose-headers': 'Content-Length, Content-Range, Etag, Ipfs-Uri, X-Ipfs-Roots',
}

/** One request, and what is gathered for its response. */
export class Exchange {
  readonly request: PlainRequest
  readonly url: URL
  readonly settings: Settings
  readonly budget: Budget
  readonly blocks: ServedBlocks
  readonly held: HeldBlocks
  /** The headers that every response to it has, even an error. Their names are in lower case. */
  readonly headers: Record<string, string>
  /** Whether a stream outlives the handler's call, and so releases the blocks itself. */
  isStreaming = false

  constructor(request: PlainRequest, settings: Settings, budget: Budget) {
    this.request = request
    this.url = request.url
    this.settings = settings
    this.budget = budget
    this.blocks = new ServedBlocks(settings, budget.reads, request)
    this.held = new HeldBlocks(this.blocks, budget)
    // An app may decide by the client's address, which any page in that client's browser shares.
    // In Node 20, adding a field to the result of a spread is many times slower.
    this.headers = settings.isPrivate ? {} : Object.assign({}, OPEN_TO_ALL)
  }

  get isHead(): boolean {
    return this.request.method === 'HEAD'
  }

  header(name: string): string | undefined {
    return this.request.header(name)
  }

  respond(
    status: number,
    headers: Record<string, string>,
    body?: Uint8Array | ReadableStream<Uint8Array>,
  ): PlainResponse {
    const all: Record<string, string> = Object.assign({}, this.headers, headers)
    if (ArrayBuffer.isView(body)) all['content-length'] ??= String(body.length)
    return { status, headers: all, body: this.isHead ? undefined : body }
  }

  /** What follows from a client's leaving is no failure. */
  report(error: unknown): void {
    if (this.request.signal.aborted) return
    const failure = error instanceof Refusal ? (error.cause ?? error) : error
    try {
      this.settings.onError(
        failure instanceof Error ? failure : new Error(String(failure)),
        this.request.standard(),
      )
    } catch {
      // The client still has to be answered, and there is nobody else to tell.
    }
  }
}
