// How peers prove the secret to each other without sending it. A proof is good for one request to one peer, for a few
// minutes.
import { createHmac, randomUUID } from 'node:crypto'
import { type Access, HttpError, isSameSecret } from '@stowage/http/internal'

const MAX_SKEW = 5 * 60_000

export const PROOF_HEADER = 'stowage-proof'

const sign = (secret: string, ...parts: string[]): string =>
  createHmac('sha256', secret).update(parts.join('\n')).digest('hex')

export function requestProof(secret: string, peerId: string, method: string, url: string): string {
  const nonce = `${Date.now()}_${randomUUID()}`
  return `${nonce} ${sign(secret, 'request', peerId, method, url, nonce)}`
}

export const answerProof = (secret: string, request: string): string => sign(secret, 'answer', request)

export function accessByProof(secret: string, ownId: string): Access {
  return (headers, { method, url }) => {
    const [nonce = '', signature = ''] = String(headers[PROOF_HEADER]).split(' ')
    if (!isSameSecret(signature, sign(secret, 'request', ownId, method, url, nonce)))
      throw new HttpError(
        403,
        'ERR_FORBIDDEN',
        "The request does not prove the cluster's secret to this peer.",
      )
    if (!(Math.abs(Date.now() - Number.parseInt(nonce, 10)) <= MAX_SKEW))
      throw new HttpError(403, 'ERR_FORBIDDEN', "The two peers' clocks are over 5 minutes apart.")
  }
}
