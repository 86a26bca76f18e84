import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { type Address, isLoopback } from './address.js'
import { HttpError } from './failures.js'

const MIN_SECRET_LENGTH = 16

/** Throws a `HttpError` for a request that is not allowed. */
export type Access = (headers: IncomingHttpHeaders, request: { method: string; url: string }) => void

export function checkSecret(name: string, secret: string): string {
  if (secret.length >= MIN_SECRET_LENGTH && /^[!-~]+$/.test(secret)) return secret
  throw new InvalidParametersError(
    `The ${name} needs ${MIN_SECRET_LENGTH} or more ASCII characters, and no space. Make one with: openssl rand -hex 32`,
  )
}

export function isSameSecret(given: string, secret: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest()
  return timingSafeEqual(digest(given), digest(secret))
}

/** With a token, a request has to bring it. Without one, only programs on this machine are served, and no web page. */
export function accessBy(token: string | undefined, { host }: Address): Access {
  if (token === undefined && !isLoopback(host)) {
    throw new InvalidParametersError(
      `Anyone could reach ${host}, so listening there needs a token. Set one in the config, or in STOWAGE_TOKEN.`,
    )
  }
  if (token !== undefined) checkSecret('token', token)
  return (headers) => {
    // A web page can send requests to loopback, directly or through a host name of its own (DNS rebinding).
    if (token === undefined && (!isLoopback(hostIn(headers)) || headers.origin !== undefined))
      throw fromWebPage()
    refuseWebPages(headers)
    if (token !== undefined && !isSameSecret(tokenIn(headers.authorization ?? ''), token)) throw wrongToken()
  }
}

/** A browser adds basic credentials by itself, but never a bearer token. */
export function refuseWebPages({ origin, authorization = '' }: IncomingHttpHeaders): void {
  if (origin !== undefined && !/^bearer /i.test(authorization)) throw fromWebPage()
}

const fromWebPage = (): HttpError =>
  new HttpError(
    403,
    'ERR_FORBIDDEN',
    'Requests from web pages, or by another host name, need a bearer token.',
  )

export const wrongToken = (): HttpError =>
  new HttpError(401, 'ERR_UNAUTHORIZED', 'The token is missing or wrong. Send "Authorization: Bearer TOKEN".')

/**
 * For a server on loopback that browsers may open. A page of another site can reach it, directly or through a host name
 * of its own (DNS rebinding), and is refused. With `publicUrls`, where a proxy serves it, any page may ask by their names.
 */
export function localAccess(
  publicUrls: URL[],
  unless = 'it is given its public URL with --public-url',
): Access {
  const names = new Set(['127.0.0.1', ...publicUrls.map(({ hostname }) => hostname)])
  const isKnown = (name: string): boolean =>
    names.has(name) || name.endsWith('.localhost') || isLoopback(name)
  const isLocalPage = (origin: string): boolean => URL.canParse(origin) && isKnown(new URL(origin).hostname)
  return (headers) => {
    const { origin } = headers
    if (isKnown(hostIn(headers)) && (origin === undefined || publicUrls.length > 0 || isLocalPage(origin)))
      return
    throw new HttpError(
      403,
      'ERR_FORBIDDEN',
      `This server does not answer to other host names, or to pages of other sites, unless ${unless}.`,
    )
  }
}

const hostIn = (headers: IncomingHttpHeaders): string =>
  String(headers[':authority'] ?? headers.host ?? 'localhost')
    .replace(/:\d+$/, '')
    .toLowerCase()

/** A bearer token, or the password of basic credentials with any name. */
export function tokenIn(authorization: string): string {
  const [scheme = '', value = ''] = authorization.split(/ +/)
  if (scheme.toLowerCase() === 'bearer') return value
  return scheme.toLowerCase() === 'basic' ? String(Buffer.from(value, 'base64')).replace(/^[^:]*:/, '') : ''
}
