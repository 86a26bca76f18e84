import { checkCall, kindOf, type OptionTypes, quote, wrongOption } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'
import { isRepo, MAX_BLOCK_BYTES, whole } from '@stowage/unixfs/internal'
import { Link } from './link.js'

const DEFAULT_TIMEOUT = 30_000
/** A timer that is set for longer fires at once. */
const MAX_TIMEOUT = 2 ** 31 - 1

export interface FetchProgress {
  /** The blocks that were new to the repo, and their bytes. */
  blocks: number
  bytes: number
  /** The source of the latest block. */
  source: string
}

/** Where blocks come from, and within which limits. */
export interface SourceOptions extends AbortOptions {
  /** The URLs of gateways, without `/ipfs`. A user name and password in one are sent to that gateway alone. */
  from: ReadonlyArray<string | URL>
  /** Sent to every source. In a browser, most headers cost a preflight request. */
  headers?: Record<string, string> | undefined
  /** Takes the place of the global `fetch`. It has to heed `signal` and `redirect`. */
  fetch?: ((url: string, init: RequestInit) => Promise<Response>) | undefined
  /** How many bytes of new blocks the call may store. The default is no limit. */
  maxBytes?: number | undefined
  /** The default is 2 MiB, the most that IPFS nodes exchange. */
  maxBlockSize?: number | undefined
  /** How many milliseconds a request may go without progress. The default is 30,000. */
  timeout?: number | undefined
  onProgress?: { method(progress: FetchProgress): void }['method'] | undefined
}

/** A gateway's address, with its secrets apart. */
export interface Address {
  /** Has no credentials and no query, so it may be shown. */
  url: string
  query: string
  headers: Headers
  /** What reports call it. */
  name: string
  link: Link
  fetch: NonNullable<SourceOptions['fetch']>
}

export interface Settings extends Pick<SourceOptions, 'signal' | 'onProgress'> {
  addresses: Address[]
  maxBytes: number
  maxBlockSize: number
  timeout: number
}

/** `others` are the options that only this call has. */
export function settingsOf(call: string, repo: Repo, options: SourceOptions, others: OptionTypes): Settings {
  if (!isRepo(repo)) throw new InvalidParametersError(`${call} takes a Repo, not ${kindOf(repo)}.`)
  const { signal } = checkCall(call, options ?? {}, {
    from: 'any',
    headers: 'any',
    fetch: 'function',
    maxBytes: 'number',
    maxBlockSize: 'number',
    timeout: 'number',
    onProgress: 'function',
    ...others,
  })
  if (!Array.isArray(options?.from) || options.from.length === 0)
    throw wrongOption('from', ' is a list with the URL of at least one gateway. There is no default.')
  const { maxBytes = Infinity, maxBlockSize = MAX_BLOCK_BYTES, timeout = DEFAULT_TIMEOUT } = options
  return {
    addresses: options.from.map((given, at, { length }) =>
      addressOf(given, length === 1 ? 'The one given' : `Number ${at + 1} of the ${length} given`, options),
    ),
    maxBytes: whole('maxBytes', maxBytes),
    maxBlockSize: whole('maxBlockSize', maxBlockSize, 1),
    timeout: Math.min(whole('timeout', timeout, 1), MAX_TIMEOUT),
    signal,
    onProgress: options.onProgress,
  }
}

/** The error of `Headers` is not passed on, since it quotes the value, which may be a secret. */
function headersOf(given: SourceOptions['headers']): Headers {
  try {
    return new Headers(given)
  } catch {
    throw wrongOption('headers', ' has a name or a value that HTTP does not allow.')
  }
}

/** Text that is no URL is not quoted, since nothing tells which part of it is a password. */
export function addressOf(
  given: string | URL,
  which = 'The one given',
  options: Partial<SourceOptions> = {},
): Address {
  const [headers, { fetch = globalThis.fetch }] = [headersOf(options.headers), options]
  const url = URL.canParse(String(given)) ? new URL(given) : undefined
  if (url?.protocol !== 'http:' && url?.protocol !== 'https:')
    throw new InvalidParametersError(
      `A source is a URL that begins with http:// or https://, such as http://127.0.0.1:8080. ${which} is not.`,
    )
  const shown = url.origin + url.pathname.replace(/\/+$/, '')
  if (/\/ipfs(\/*$|\/[^/]{32})/.test(url.pathname))
    throw new InvalidParametersError(
      `A source is a gateway's URL without /ipfs/CID or /ipfs, unlike ${quote(shown, 300)}.`,
    )
  if (url.username !== '' || url.password !== '') {
    const byteOf = (_: string, hex: string): string => String.fromCharCode(Number.parseInt(hex, 16))
    const credentials = `${url.username}:${url.password}`.replace(/%([\da-f]{2})/gi, byteOf)
    headers.set('authorization', `Basic ${btoa(credentials)}`)
  }
  // A browser's `fetch` refuses to be called as a method of another object.
  return {
    url: shown,
    name: shown,
    query: url.search.slice(1),
    headers,
    link: new Link(),
    fetch: (url, init) => fetch(url, init),
  }
}
