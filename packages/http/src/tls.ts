import { createPrivateKey, X509Certificate } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { createSecureContext } from 'node:tls'
import { hasCode, quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'

/** A certificate with those that lead to its authority, and its private key, in PEM. */
export interface Tls {
  cert: string
  key: string
}

/** Reads the two files, and refuses what no client could connect with. */
export function readTls(paths: Tls): Tls {
  const [cert, key] = [textIn(paths.cert, 'certificate'), textIn(paths.key, 'key')]
  const [certPath, keyPath] = [quote(paths.cert), quote(paths.key)]
  if (/^(-----BEGIN |Proc-Type: 4,)ENCRYPTED/m.test(key))
    throw new InvalidParametersError(`The key ${keyPath} has a passphrase. Remove that with openssl pkey.`)
  const certificate = checked(
    () => new X509Certificate(cert),
    `${certPath} has no certificate in PEM, which begins with -----BEGIN CERTIFICATE-----.`,
  )
  const privateKey = checked(() => createPrivateKey(key), `${keyPath} has no private key in PEM.`)
  if (!certificate.checkPrivateKey(privateKey))
    throw new InvalidParametersError(
      `The key ${keyPath} is not that of the first certificate in ${certPath}. Give the key that it was made with.`,
    )
  if (Date.parse(certificate.validTo) < Date.now())
    throw new InvalidParametersError(
      `The certificate ${certPath} expired on ${certificate.validTo}. Renew it.`,
    )
  checked(
    () => createSecureContext({ cert, key }),
    `TLS cannot use ${certPath}: its key is too weak, or a certificate in its chain is malformed.`,
  )
  return { cert, key }
}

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
