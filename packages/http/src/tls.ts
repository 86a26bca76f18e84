import { createPrivateKey, X509Certificate } from 'node:crypto'
import { readFileSync } from 'node:fs'
import nodeTls, { createSecureContext, type SecureContext } from 'node:tls'
import { hasCode, kindOf, quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import type { TomlTable } from './toml-table.js'

const PEM_START = '-----BEGIN CERTIFICATE-----'

/** A certificate with those that lead to its authority, and its private key, in PEM. */
export interface Tls {
  cert: string
  key: string
}

/** Reads the two files, and refuses what no client could connect with. */
export function readTls(paths: Tls): Tls {
  const tls = { cert: textIn(paths.cert, 'certificate'), key: textIn(paths.key, 'key') }
  return checkTls(tls, { cert: quote(paths.cert), key: quote(paths.key) })
}

/** Reads the files that a table's `cert` and `key` name. The caller checks the table's other names. */
export function tlsIn(table: TomlTable | undefined): Tls | undefined {
  if (table === undefined) return undefined
  const [cert, key] = [table.path('cert'), table.path('key')]
  if (cert !== undefined && key !== undefined) return readTls({ cert, key })
  if (cert === key) return undefined
  throw table.invalid(cert === undefined ? 'cert' : 'key', 'is missing. Give both cert and key, or neither')
}

/** Refuses what no client could connect with. `names` is what the messages call the two texts. */
export function checkTls(tls: Tls, names: Tls = { cert: 'tls.cert', key: 'tls.key' }): Tls {
  const [cert, key] = [pemOf(tls?.cert, names.cert), pemOf(tls?.key, names.key)]
  if (/^(-----BEGIN |Proc-Type: 4,)ENCRYPTED/m.test(key))
    throw new InvalidParametersError(`The key ${names.key} has a passphrase. Remove that with openssl pkey.`)
  const certificate = certificateIn(cert, names.cert)
  const privateKey = checked(() => createPrivateKey(key), `${names.key} has no private key in PEM.`)
  if (!certificate.checkPrivateKey(privateKey))
    throw new InvalidParametersError(
      `The key ${names.key} is not that of the first certificate in ${names.cert}. Give the key that it was made with.`,
    )
  if (Date.parse(certificate.validTo) < Date.now())
    throw new InvalidParametersError(
      `The certificate ${names.cert} expired on ${certificate.validTo}. Renew it.`,
    )
  checked(
    () => createSecureContext({ cert, key }),
    `TLS cannot use ${names.cert}: its key is too weak, or a certificate in its chain is malformed.`,
  )
  return { cert, key }
}

/** Whether a client that calls a URL would accept the certificate's names. */
export function isCertifiedFor({ cert }: Tls, { hostname }: URL): boolean {
  const host = hostname.replace(/^\[|\]$/g, '')
  return nodeTls.checkServerIdentity(host, new X509Certificate(cert).toLegacyObject()) === undefined
}

/** Checks every certificate of the text, since Node passes over a malformed one, and all after it, in silence. */
export function checkAuthority(pem: string, name = 'tls.ca'): string {
  const text = pemOf(pem, name)
  certificateIn(text, name)
  for (const [at, rest] of text.split(PEM_START).slice(1).entries())
    checked(() => new X509Certificate(PEM_START + rest), `Certificate ${at + 1} in ${name} is malformed.`)
  return text
}

export const readAuthority = (path: string): string =>
  checkAuthority(textIn(path, 'certificate'), quote(path))

/** A client's context that trusts `ca` beside the usual authorities, which Node's own option `ca` would replace. */
export function contextTrusting(ca: string): SecureContext {
  return createSecureContext({ ca: [checkAuthority(ca), ...usualAuthorities()] })
}

function usualAuthorities(): string[] {
  // Node has this call from 22.15 on.
  const { getCACertificates } = nodeTls as { getCACertificates?: () => string[] }
  if (getCACertificates !== undefined) return getCACertificates()
  const extra = process.env.NODE_EXTRA_CA_CERTS
  return [...nodeTls.rootCertificates, ...(extra ? [textIn(extra, 'file of NODE_EXTRA_CA_CERTS')] : [])]
}

function pemOf(given: unknown, name: string): string {
  if (typeof given === 'string') return given
  if (given instanceof Uint8Array) return Buffer.from(given).toString()
  throw new InvalidParametersError(`Expected ${name} to be text in PEM, not ${kindOf(given)}.`)
}

const certificateIn = (pem: string, name: string): X509Certificate =>
  checked(
    () => new X509Certificate(pem),
    `${name} has no certificate in PEM, which begins with ${PEM_START}.`,
  )

function textIn(path: string, what: string): string {
  try {
    return readFileSync(path, 'utf8')
  } catch (cause) {
    const reason = hasCode(cause, 'ENOENT') ? 'there is no such file' : (cause as Error).message
    throw new InvalidParametersError(`Cannot read the ${what} ${quote(path)}: ${reason}.`, { cause })
  }
}

function checked<T>(parse: () => T, complaint: string): T {
  try {
    return parse()
  } catch (cause) {
    throw new InvalidParametersError(complaint, { cause })
  }
}
