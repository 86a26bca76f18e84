import type { IncomingMessage } from 'node:http'
import { errorIn, type HttpClient, isSameSecret, type RequestOptions } from '@stowage/http/internal'
import type { Member } from '../state/roster.js'
import { answerProof, contentProof, PROOF_HEADER, requestProof } from './proofs.js'

export interface PeerRequest extends Pick<RequestOptions, 'idleTimeout' | 'signal'> {
  body?: string | undefined
}

export interface PeerAnswer extends IncomingMessage {
  /** Whether `proof` shows that the peer has given this content in answer to this request. */
  proves(content: string | Uint8Array, proof: unknown): boolean
}

/** Another peer's answer. Its status is not for this peer's own clients. */
export class PeerRefusal extends Error {
  readonly status: number

  constructor(status: number, message: string) {
    super(message)
    this.status = status
  }
}

/** Sends requests to members, at the URLs that they have published in the shared store. */
export class PeerTransport {
  readonly #httpClient: HttpClient
  readonly #secret: string

  constructor(httpClient: HttpClient, secret: string) {
    this.#httpClient = httpClient
    this.#secret = secret
  }

  /** A status of 400 or more rejects with a `PeerRefusal`. A peer of an earlier version gives 404 for a newer route. */
  async call({ id, url }: Member, method: string, path: string, request: PeerRequest): Promise<PeerAnswer> {
    const secret = this.#secret
    const sent = requestProof(secret, id, method, path, request.body)
    const answer = await this.#httpClient.send(new URL(url as string), path, {
      ...request,
      method,
      headers: { [PROOF_HEADER]: sent },
    })
    const status = answer.statusCode as number
    if (status >= 400) {
      const { message } = await errorIn(answer)
      throw new PeerRefusal(status, status === 404 ? `${message} Upgrade that peer's Stowage.` : message)
    }
    const proves: PeerAnswer['proves'] = (content, proof) =>
      isSameSecret(String(proof), contentProof(secret, sent, content))
    if (isSameSecret(String(answer.headers[PROOF_HEADER]), answerProof(secret, sent)))
      return Object.assign(answer, { proves })
    answer.destroy()
    throw new Error("its answer does not prove the cluster's secret")
  }
}
