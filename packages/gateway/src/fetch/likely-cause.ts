const UNTRUSTED = /SELF_SIGNED_CERT|^UNABLE_TO_(GET_ISSUER_CERT|VERIFY_LEAF_SIGNATURE)|^CERT_UNTRUSTED$/

/** What probably keeps a connection from being made, by Node's code for the failure. */
export function likelyCause(code: string, url: string): string | undefined {
  if (UNTRUSTED.test(code))
    return "its certificate is not trusted: set NODE_EXTRA_CA_CERTS to a file with its authority's certificate"
  if (code === 'CERT_HAS_EXPIRED') return 'its certificate has expired'
  if (code === 'ERR_TLS_CERT_ALTNAME_INVALID') return 'its certificate is for another host name'
  if (code === 'ERR_SSL_WRONG_VERSION_NUMBER' || code === 'ERR_SSL_PACKET_LENGTH_TOO_LONG')
    return 'that port has no TLS: try http://'
  if (code === 'UND_ERR_SOCKET' && url.startsWith('http:')) return 'that port needs TLS: try https://'
  return undefined
}
