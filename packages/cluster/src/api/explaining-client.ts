import type { IncomingMessage } from 'node:http'
import { HttpClient, type RequestOptions } from '@stowage/http/internal'

const UNTRUSTED =
  /SELF_SIGNED_CERT|^UNABLE_TO_(GET_ISSUER_CERT|VERIFY_LEAF_SIGNATURE)|^CERT_(UNTRUSTED|SIGNATURE_FAILURE)$/
/** OpenSSL's words for an answer that is not TLS. Node gives them all one code. */
const NOT_TLS = /wrong version number|packet length too long/

/**
 * A connection has failed for a reason of TLS. The message is a short clause about the server. It has no `cause`, since
 * a fetch would report the cause's code instead, with advice that is not for a cluster.
 */
export class TlsError extends Error {}

/** An HTTP client whose failures of TLS name their cause and the way out. */
export class ExplainingClient extends HttpClient {
  readonly #caSetting: string

  /** `caSetting` is what its user calls the setting that gives `ca`. */
  constructor(ca: string | undefined, caSetting: string) {
    super({ ca })
    this.#caSetting = caSetting
  }

  override send(server: URL, path: string, options: RequestOptions): Promise<IncomingMessage> {
    return super.send(server, path, options).catch((cause) => {
      const problem = this.#problemOf(cause, server)
      throw problem === undefined ? cause : new TlsError(problem)
    })
  }

  #problemOf({ code = '', message }: NodeJS.ErrnoException, { hostname, host }: URL): string | undefined {
    if (UNTRUSTED.test(code))
      return `its certificate is not trusted. Give its authority's certificate in ${this.#caSetting}`
    if (code === 'ERR_TLS_CERT_ALTNAME_INVALID')
      return `its certificate is not for ${hostname}. Call it by a name that the certificate has`
    if (code === 'CERT_HAS_EXPIRED') return 'its certificate has expired. Renew it, and restart that server'
    if (/^(EPROTO|ERR_SSL_)/.test(code) && NOT_TLS.test(message))
      return `it does not speak TLS. Call it as http://${host}, or give it a certificate`
    return undefined
  }
}
