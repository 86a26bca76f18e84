// How peers prove the secret to each other without sending it. A proof is good for one request to one peer.
//
// A nonce is `TIME_RANDOM_DIGEST`, where the digest is that of the request's body. Peers of the first release send no
// digest, and check only the signature, which covers the whole nonce. So both can call each other, and nobody can take
// a digest away.
import { createHash, createHmac, randomUUID } from 'node:crypto'
import { type Access, HttpError, isSameSecret } from '@stowage/http/internal'

const MAX_SKEW = 5 * 60_000

/** What a heartbeat says of a peer that proves the contents of its answers. */
export const PROTOCOL = 2
export const PROOF_HEADER = 'stowage-proof'
export const CONTENT_PROOF_HEADER = 'stowage-content-proof'

type Body = string | Uint8Array

const sign = (secret: string, ...parts: string[]): string =>
  createHmac('sha256', secret).update(parts.join('\n')).digest('hex')
const digestOf = (body: Body): string => createHash('sha256').update(body).digest('hex')
const forbidden = (message: string): HttpError => new HttpError(403, 'ERR_FORBIDDEN', message)

export function requestProof(
  secret: string,
  peerId: string,
  method: string,
  url: string,
  body: Body = '',
): string {
  const nonce = `${Date.now()}_${randomUUID()}_${digestOf(body)}`
  return `${nonce} ${sign(secret, 'request', peerId, method, url, nonce)}`
}

/** Shows that the peer which was asked is answering. That is enough for blocks, which their CIDs check. */
export const answerProof = (secret: string, request: string): string => sign(secret, 'answer', request)

/** Shows that this is what that peer has answered to this very request. */
export const contentProof = (secret: string, request: string, content: Body): string =>
  sign(secret, 'content', request, digestOf(content))

/** For a request that `accessByProof` has let in. */
export function checkBody(proof: string, body: Body = ''): void {
  const digest = proof.split(' ')[0]?.split('_')[2]
  if (digest !== undefined && digest !== digestOf(body))
    throw forbidden("The request's body has been altered.")
}

export function accessByProof(secret: string, ownId: string): Access {
  /** By signature, the time from which a request that has come is too old anyway. */
  const seen = new Map<string, number>()
  let sweepAt = 0
  return (headers, { method, url }) => {
    const [nonce = '', signature = ''] = String(headers[PROOF_HEADER]).split(' ')
    const expected = sign(secret, 'request', ownId, method, url, nonce)
    if (!isSameSecret(signature, expected))
      throw forbidden("The request does not prove the cluster's secret to this peer.")
    const [now, sentAt] = [Date.now(), Number.parseInt(nonce, 10)]
    if (!(Math.abs(now - sentAt) <= MAX_SKEW))
      throw forbidden("The two peers' clocks are over 5 minutes apart.")
    // A GET changes nothing, and its answer only repeats blocks that whoever has overheard it could see then.
    if (method === 'GET') return
    if (seen.has(expected)) throw forbidden('This request has come before.')
    seen.set(expected, sentAt + MAX_SKEW)
    if (now < sweepAt) return
    sweepAt = now + MAX_SKEW / 10
    for (const [old, endsAt] of seen) if (endsAt < now) seen.delete(old)
  }
}
