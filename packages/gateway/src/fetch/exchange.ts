import { abortable, onAbort, printable, throwIfAborted } from '@stowage/datastore-core/internal'
import type { CID } from 'multiformats/cid'
import { encodedPath } from '../serve/url-text.js'
import { likelyCause } from './likely-cause.js'
import type { Address, Settings } from './options.js'

const CAR = 'application/vnd.ipld.car; version=1; order=dfs; dups=n'
/** A browser sends these values of `Accept` without a preflight. The specification asks for `format` as well. */
const FORMATS = {
  raw: { query: 'format=raw', accept: 'application/vnd.ipld.raw' },
  car: { query: 'format=car&dag-scope=all', accept: CAR },
  /** Only the blocks along a path. */
  pathCar: { query: 'format=car&dag-scope=block', accept: CAR },
}
const LACKING = [404, 410, 412, 451]
const REFUSING = [401, 403]
const BUSY = [429, 503]
const NO_SUCH_FORMAT = [400, 406, 415, 501]
/** For how many timeouts a request may wait while only the other connections to its source make progress. */
const MAX_SHARED_TIMEOUTS = 20

export type Format = keyof typeof FORMATS

/** What a request asks for: a CID, or a path beneath one. */
export interface Target {
  root: CID
  names?: string[]
}

/** A source has not given what it was asked for. Any other error is the repo's or the caller's, and ends the call. */
export class SourceFault extends Error {
  readonly kind: 'lacks' | 'busy' | 'cut' | 'stalled' | 'redirects' | 'noCars' | 'refuses' | 'wrong'
  /** The milliseconds that the source has asked us to wait. */
  readonly retryAfter: number | undefined
  /** Follows "probably because". */
  readonly likelyCause: string | undefined

  /** The message follows the source's URL in a sentence. */
  constructor(
    kind: SourceFault['kind'],
    message: string,
    more: Partial<Pick<SourceFault, 'retryAfter' | 'likelyCause'>> = {},
  ) {
    super(message)
    this.kind = kind
    this.retryAfter = more.retryAfter
    this.likelyCause = more.likelyCause
  }
}

/** One request and its response. Only the time spent waiting for the source counts towards the timeout. */
export class Exchange {
  /** Whether arriving bytes count as progress. They do not while the source is sending what nobody wants. */
  countsBytes = true

  readonly #address: Address
  readonly #settings: Settings
  readonly #stop = new AbortController()
  readonly #unsubscribe: () => void
  #response: Response | undefined
  #reader: ReadableStreamDefaultReader<Uint8Array> | undefined
  #hasEnded = false
  /** The milliseconds that it has waited since its own last progress. */
  #waited = 0
  #bytesSinceProgress = 0

  constructor(address: Address, settings: Settings) {
    this.#address = address
    this.#settings = settings
    this.#unsubscribe = onAbort(settings.signal, () => this.#stop.abort())
  }

  /** Resolves once the source has begun to send that format. */
  async ask({ root, names = [] }: Target, format: Format): Promise<void> {
    const { url, query } = this.#address
    const headers = new Headers(this.#address.headers)
    headers.set('accept', FORMATS[format].accept)
    const target = `${url}/ipfs/${root}${encodedPath(names)}?${FORMATS[format].query}${query && `&${query}`}`
    // A browser would otherwise keep a second copy of each block, and a CAR that broke off for a year.
    const init = { headers, redirect: 'manual', cache: 'no-store', signal: this.#stop.signal } as const
    this.#response = await this.#wait(() => this.#address.fetch(target, init), 'could not be reached')
    this.#reader = this.#response.body?.getReader()
    const fault = faultIn(this.#response, format)
    if (fault !== undefined) throw fault
  }

  async *body(): AsyncGenerator<Uint8Array> {
    for (const reader = this.#reader; reader !== undefined; ) {
      const { done, value } = await this.#wait(() => reader.read(), 'broke off an answer')
      this.#hasEnded = done
      if (done) return
      if (this.countsBytes) {
        const { link } = this.#address
        link.noteBytes(value.length)
        this.#bytesSinceProgress += value.length
        if (this.#bytesSinceProgress >= link.progressBytes) this.noteProgress()
      }
      yield value
    }
  }

  noteProgress(): void {
    this.#address.link.noteProgress()
    this.#waited = 0
    this.#bytesSinceProgress = 0
  }

  close(): void {
    this.#unsubscribe()
    if (this.#hasEnded) return
    this.#reader?.cancel().catch(() => {})
    if (this.#response === undefined) this.#stop.abort()
  }

  async #wait<T>(work: () => Promise<T>, failure: string): Promise<T> {
    const began = performance.now()
    let timer: ReturnType<typeof setTimeout> | undefined
    const watch = (): void => {
      const left = this.#timeLeft(this.#waited + performance.now() - began)
      if (left > 0) timer = setTimeout(watch, left)
      else this.#stop.abort()
    }
    try {
      watch()
      throwIfAborted(this.#stop.signal)
      return await abortable(work(), this.#stop.signal)
    } catch (error) {
      throwIfAborted(this.#settings.signal)
      if (this.#stop.signal.aborted)
        throw new SourceFault('stalled', `stalled for ${this.#settings.timeout / 1000} s`)
      const reason = this.#reasonOf(error)
      throw new SourceFault('cut', `${failure} (${reason})`, {
        likelyCause: this.#response === undefined ? likelyCause(reason, this.#address.url) : undefined,
      })
    } finally {
      clearTimeout(timer)
      this.#waited += performance.now() - began
    }
  }

  #timeLeft(waited: number): number {
    const { timeout } = this.#settings
    const shared = Math.min(timeout - this.#address.link.idleTime, MAX_SHARED_TIMEOUTS * timeout - waited)
    return Math.max(timeout - waited, shared)
  }

  /** An error of `fetch` may quote the URL, whose query may be a secret. */
  #reasonOf(error: unknown): string {
    const { cause = error } = Object(error)
    const { code, message = cause } = Object(cause)
    const reason = typeof code === 'string' ? code : String(message)
    const { query } = this.#address
    return printable((query === '' ? reason : reason.replaceAll(query, '…')).slice(0, 100))
  }
}

function faultIn({ status, type, headers }: Response, format: Format): SourceFault | undefined {
  if (status === 200) {
    const isCar = /^application\/vnd\.ipld\.car\s*(;|$)/i.test(headers.get('content-type') ?? '')
    return format === 'raw' || isCar ? undefined : new SourceFault('noCars', 'has no CARs')
  }
  // A browser hides a redirect's status and target.
  if (type === 'opaqueredirect' || (status >= 300 && status < 400))
    return new SourceFault('redirects', 'answered with a redirect, which is never followed')
  if (LACKING.includes(status)) return new SourceFault('lacks', `had no such block (${status})`)
  if (format !== 'raw' && NO_SUCH_FORMAT.includes(status)) return new SourceFault('noCars', 'has no CARs')
  const retryAfter = millisecondsIn(headers.get('retry-after') ?? '')
  const isBusy = BUSY.includes(status) || retryAfter !== undefined
  if (!isBusy && REFUSING.includes(status))
    return new SourceFault('refuses', `answered ${status}`, {
      likelyCause: 'it needs other credentials, or does not allow this CID and path',
    })
  // A proxy's 502 tells of a connection that it has lost.
  return new SourceFault(isBusy ? 'busy' : status === 502 ? 'cut' : 'wrong', `answered ${status}`, {
    retryAfter,
  })
}

/** `Retry-After` is a number of seconds, or a date. */
function millisecondsIn(retryAfter: string): number | undefined {
  const wait = /^\d+$/.test(retryAfter) ? 1000 * Number(retryAfter) : Date.parse(retryAfter) - Date.now()
  return Number.isNaN(wait) ? undefined : Math.max(0, wait)
}
