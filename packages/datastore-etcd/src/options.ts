import { createSecureContext, type SecureContext } from 'node:tls'
import { checkOptions, kindOf } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'

const MAX_TIMEOUT = 3_600_000

export interface EtcdOptions {
  /** Goes before every key in etcd, so that several stores can share a cluster. The default is none. */
  prefix?: string | undefined
  /** Reads from one member's own copy: quicker, and possible without a majority, but perhaps out of date. */
  localReads?: boolean | undefined
  /** Milliseconds that a request may take, over all members that it tries. The default is 10,000. */
  timeout?: number | undefined
  username?: string | undefined
  password?: string | undefined
  /** In PEM, for `https` endpoints. Without `ca`, Node's authorities are trusted. `cert` and `key` are the client's. */
  tls?:
    | {
        ca?: string | Uint8Array | undefined
        cert?: string | Uint8Array | undefined
        key?: string | Uint8Array | undefined
      }
    | undefined
}

export interface Settings {
  label: string
  addresses: string[]
  secureContext?: SecureContext
  login?: { name: string; password: string }
  prefix: string
  localReads: boolean
  timeout: number
}

export function settingsOf(endpoints: string | readonly string[], options: EtcdOptions): Settings {
  checkOptions('the options of EtcdDatastore', options, {
    prefix: 'string',
    localReads: 'boolean',
    timeout: 'number',
    username: 'string',
    password: 'string',
    tls: 'any',
  })
  const { prefix = '', localReads = false, timeout = 10_000, username, password, tls } = options
  if (!(timeout > 0 && timeout <= MAX_TIMEOUT))
    throw new InvalidParametersError(`timeout is up to ${MAX_TIMEOUT} milliseconds, not ${timeout}.`)
  if ((username === undefined) !== (password === undefined))
    throw new InvalidParametersError('Give both username and password, or neither.')

  const list = typeof endpoints === 'string' ? endpoints.split(',') : endpoints
  if (!Array.isArray(list) || list.length === 0)
    throw new InvalidParametersError(
      `EtcdDatastore takes the URLs of one or more members, not ${kindOf(endpoints)}.`,
    )
  const urls = list.map(urlOf)
  const isSecure = tls !== undefined || urls.some(({ protocol }) => protocol === 'https:')
  if (isSecure && urls.some(({ protocol }) => protocol === 'http:'))
    throw new InvalidParametersError('With TLS, every endpoint has to begin with https.')

  const addresses = urls.map(
    ({ hostname, port, protocol }) => `${hostname}:${port || (protocol === 'http:' ? 80 : 443)}`,
  )
  return {
    label: `etcd at ${addresses.join(', ')}`,
    addresses,
    secureContext: isSecure ? contextOf(tls ?? {}) : undefined,
    login: username === undefined ? undefined : { name: username, password: password as string },
    prefix: prefix.replace(/\/+$/, ''),
    localReads,
    timeout,
  }
}

function urlOf(endpoint: string): URL {
  const url = URL.canParse(endpoint) ? new URL(endpoint) : undefined
  if (url?.password)
    throw new InvalidParametersError('An endpoint has no password. Pass username and password.')
  if (url !== undefined && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url
  throw new InvalidParametersError(
    `An endpoint is a URL such as http://127.0.0.1:2379, not ${JSON.stringify(endpoint)}.`,
  )
}

function contextOf(tls: NonNullable<EtcdOptions['tls']>): SecureContext {
  checkOptions('tls', tls, { ca: 'any', cert: 'any', key: 'any' })
  const [ca, key, cert] = (['ca', 'key', 'cert'] as const).map((name) => {
    const pem = tls[name] === undefined ? undefined : Buffer.from(tls[name])
    if (pem === undefined || pem.includes('-----BEGIN ')) return pem
    throw new InvalidParametersError(`tls.${name} is not PEM. Pass the contents of the file, not its path.`)
  })
  if ((key === undefined) !== (cert === undefined))
    throw new InvalidParametersError('Give both tls.cert and tls.key, or neither.')
  try {
    return createSecureContext({ ca, key, cert })
  } catch (cause) {
    throw new InvalidParametersError(`The tls option cannot be used: ${(cause as Error).message}.`, { cause })
  }
}

/** The stores with `localReads`, which a caller that must not act on a stale value can refuse. */
export const readingLocally = new WeakSet<object>()
