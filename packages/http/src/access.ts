import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { type Address, isLoopback } from './address.js'
import { Refusal } from './failures.js'

const MIN_SECRET_LENGTH = 16

/** Throws a `Refusal` for a request that may not come in. */
export type Access = (headers: IncomingHttpHeaders, request: { method: string; url: string }) => void

export function checkSecret(name: string, secret: string): string {
  if (secret.length >= MIN_SECRET_LENGTH && /^[!-~]+$/.test(secret)) return secret
  throw new InvalidParametersError(
    `The ${name} needs ${MIN_SECRET_LENGTH} or more ASCII characters, and no space. Make one with: openssl rand -hex 32`,
  )
}

export function isSame(given: string, secret: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest()
  return timingSafeEqual(digest(given), digest(secret))
}

/** With a token, only those who know it come in. Without one, only programs on this machine. */
export function accessBy(token: string | undefined, { host }: Address): Access {
  if (token === undefined && !isLoopback(host)) {
    throw new InvalidParametersError(
      `Anyone could reach ${host}, so listening there needs a token. Set one in the config, or in STOWAGE_TOKEN.`,
    )
  }
  if (token !== undefined) checkSecret('token', token)
  return (headers) => {
    // A web page can send requests to loopback, also under a name of its own that it points there.
    const isForeign = token === undefined && !isLoopback((headers.host ?? 'localhost').replace(/:\d+$/, ''))
    const isAmbient = token === undefined || !/^bearer /i.test(headers.authorization ?? '')
    if (isForeign || (isAmbient && headers.origin !== undefined))
      throw new Refusal(
        403,
        'ERR_FORBIDDEN',
        'Requests from web pages, or by another host name, need a bearer token.',
      )
    if (token !== undefined && !isSame(tokenIn(headers.authorization ?? ''), token))
      throw new Refusal(
        401,
        'ERR_UNAUTHORIZED',
        'The token is missing or wrong. Send "Authorization: Bearer TOKEN".',
      )
  }
}

/** A bearer token, or the password of basic credentials with any name. */
function tokenIn(authorization: string): string {
  const [scheme = '', value = ''] = authorization.split(/ +/)
  if (scheme.toLowerCase() === 'bearer') return value
  return scheme.toLowerCase() === 'basic' ? String(Buffer.from(value, 'base64')).replace(/^[^:]*:/, '') : ''
}
