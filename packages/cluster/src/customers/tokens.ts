import { createHash, randomBytes } from 'node:crypto'
import type { IncomingHttpHeaders } from 'node:http'
import type { BaseDatastore } from '@stowage/datastore-core'
import { quote } from '@stowage/datastore-core/internal'
import { HEALTH_TIMEOUT, HttpError, isSameSecret, tokenIn, wrongToken } from '@stowage/http/internal'
import { type AbortOptions, Key, NotFoundError, OperationFailedError } from '@stowage/interface-datastore'
import type { PinSet } from '../state/pin-set.js'
import { decode, keyIn } from '../state/records.js'
import { Account } from './account.js'

const TOKENS = new Key('/tokens')
/** Is written with the first customer's token, and never removed, since a revoked customer can leave its token out too. */
const TOKENS_REQUIRED = new Key('/tokens-required')
const PREFIX = 'stowage_'
const FORM = new RegExp(`^${PREFIX}([0-9a-f]{16})_[0-9a-f]{64}$`)

export type Role = 'admin' | 'pinning'

/** Who has sent a request. All admins share one set of pins. */
export type Caller = { role: 'admin'; customer?: undefined } | { role: 'pinning'; customer: string }

export interface Token {
  id: string
  customer: string
  role: Role
  created: string
}

type TokenRecord = Token & { hash: string }

interface Parts {
  store: BaseDatastore
  pinSet: PinSet
  settings: { token?: string | undefined }
}

/** A token is 256 random bits, so a fast hash without a salt cannot be searched. */
const hashOf = (token: string): string => createHash('sha256').update(token).digest('hex')

/** The tokens that the cluster has issued. No token is cached, so a change holds on every peer at once. */
export class Tokens {
  readonly #parts: Parts
  /** Whether the cluster has had a customer, as this peer last heard. */
  #areRequired: boolean | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** The request's token if it claims to be an issued one. One that is cut short or mistyped counts too. */
  issuedIn({ authorization = '' }: IncomingHttpHeaders): string | undefined {
    const token = tokenIn(authorization)
    const isOwn = token === this.#parts.settings.token && !FORM.test(token)
    return token.startsWith(PREFIX) && !isOwn ? token : undefined
  }

  /** Whether a request names nobody, on a peer that has no token of its own. */
  isAnonymous(headers: IncomingHttpHeaders): boolean {
    return this.#parts.settings.token === undefined && this.issuedIn(headers) === undefined
  }

  async callerOf(headers: IncomingHttpHeaders, options: AbortOptions = {}): Promise<Caller> {
    const { settings } = this.#parts
    const issued = this.issuedIn(headers)
    if (issued !== undefined) {
      const record = await this.#recordOf(issued, options)
      if (record === undefined || !isSameSecret(hashOf(issued), record.hash)) throw wrongToken()
      return record.role === 'admin' ? { role: 'admin' } : { role: 'pinning', customer: record.customer }
    }
    if (settings.token !== undefined) {
      if (!isSameSecret(tokenIn(headers.authorization ?? ''), settings.token)) throw wrongToken()
    } else if (await this.#areRequiredNow())
      throw new HttpError(
        401,
        'ERR_UNAUTHORIZED',
        'This cluster has customers, so every request needs a token. Send "Authorization: Bearer TOKEN".',
      )
    return { role: 'admin' }
  }

  /** For a peer without a token, so that it knows of the first customer even if it is cut off afterwards. */
  async awaitFirstCustomer(signal: AbortSignal): Promise<void> {
    const changes = await this.#parts.store.watch({ prefix: TOKENS_REQUIRED.toString() }, { signal })
    try {
      await this.#readRequired(signal)
      if (!this.#areRequired && !(await changes.next()).done) this.#areRequired = true
    } finally {
      await changes.return?.()
    }
  }

  /** A customer keeps its quota unless one is given. `Infinity` lifts it. */
  async add(customer: string, role: Role, quota: number | undefined): Promise<Token & { token: string }> {
    const made = { id: randomBytes(8).toString('hex'), customer, role, created: new Date().toJSON() }
    const token = `${PREFIX}${made.id}_${randomBytes(32).toString('hex')}`
    await this.#parts.pinSet.transact(async (records) => {
      records.set(keyIn(TOKENS, made.id), { ...made, hash: hashOf(token) })
      if (role === 'admin') return
      records.set(TOKENS_REQUIRED, {})
      const account = await Account.open(records, customer)
      account.setQuota(quota ?? account.quota)
      account.save()
    })
    return { ...made, token }
  }

  async *list(options: AbortOptions): AsyncGenerator<Token> {
    await this.#parts.pinSet.assertIntact(options)
    for await (const { value } of this.#parts.store.query({ under: TOKENS }, options))
      yield withoutHash(decode<TokenRecord>(value))
  }

  async revoke(id: string): Promise<Token> {
    let revoked: TokenRecord | undefined
    if (/^[0-9a-f]{16}$/.test(id))
      await this.#parts.pinSet.transact(async (records) => {
        const record = await records.get<TokenRecord>(keyIn(TOKENS, id))
        if (record !== undefined) records.set(keyIn(TOKENS, id), undefined)
        revoked ??= record
      })
    if (revoked !== undefined) return withoutHash(revoked)
    // A whole token may have been given by mistake, and does not belong in a log.
    throw new NotFoundError(`There is no token with the id ${quote(id.slice(0, 24))}.`)
  }

  /** A cluster that has no customers goes on answering its operator while the store is down. */
  async #areRequiredNow(): Promise<boolean> {
    if (this.#areRequired) return true
    await this.#readRequired(AbortSignal.timeout(HEALTH_TIMEOUT)).catch((error) => {
      if (this.#areRequired === undefined) throw error
    })
    return this.#areRequired !== false
  }

  async #readRequired(signal: AbortSignal): Promise<void> {
    const record = await this.#parts.pinSet.transact((records) => records.get(TOKENS_REQUIRED), { signal })
    this.#areRequired ||= record !== undefined
  }

  async #recordOf(token: string, options: AbortOptions): Promise<TokenRecord | undefined> {
    const id = FORM.exec(token)?.[1]
    if (id === undefined) return undefined
    try {
      return await this.#parts.pinSet.transact((records) => records.get(keyIn(TOKENS, id)), options)
    } catch (cause) {
      // The cause names the store's addresses, and the caller could be anyone.
      throw new OperationFailedError('The token cannot be checked now. Try again.', { cause })
    }
  }
}

const withoutHash = ({ id, customer, role, created }: TokenRecord): Token => ({ id, customer, role, created })
