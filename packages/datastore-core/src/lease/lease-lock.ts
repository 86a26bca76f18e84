import {
  type Datastore,
  InvalidParametersError,
  Key,
  type KeyLike,
  LockExistsError,
  NotSupportedError,
  supports,
} from '@stowage/interface-datastore'
import { checkStore, toKey } from '../checks/arguments.js'
import { describeKey } from '../checks/failure.js'
import { checkOptions } from '../checks/options.js'
import { Lease } from './lease.js'
import { decodeLease, type LeaseRecord } from './lease-record.js'
import { LeaseRecordStore } from './lease-record-store.js'

const MIN_TIMEOUT = 1000
const MAX_TTL = 24 * 3_600_000

export interface LeaseLockOptions {
  /** Where the lease is kept. The default is `/locks/repo`; each repo in one store needs its own. */
  key?: KeyLike | undefined
  /** Milliseconds that a lease lasts without renewal. The default is 10,000. */
  ttl?: number | undefined
  /** How others are told of this holder. The default is its process id and host name. */
  holder?: string | undefined
}

export interface HeldLease {
  /** Aborts when the lease is lost. */
  readonly signal: AbortSignal
  /** Whether it is still safe to write, at this very moment. */
  isHeld(): boolean
  close(): Promise<void>
}

/**
 * A lock for `Repo`, kept in any store with `compareAndSwap`.
 *
 * Clocks need not agree. A lease that looks expired is taken only if it then stays unchanged for its whole
 * length, and by that time its holder has stopped by its own clock.
 */
export class LeaseLock {
  readonly #store: Datastore
  readonly #key: Key
  readonly #terms: { holder: string; ttl: number }

  constructor(store: Datastore, options: LeaseLockOptions = {}) {
    checkOptions('the options of LeaseLock', options, { key: 'any', ttl: 'number', holder: 'string' })
    const { key = new Key('/locks/repo'), ttl = 10_000, holder = thisProcess() } = options
    if (!(ttl > 0 && ttl <= MAX_TTL))
      throw new InvalidParametersError(`A lease's ttl is up to ${MAX_TTL} ms, not ${ttl}.`)
    if (!supports(checkStore(store, 'LeaseLock'), 'compareAndSwap')) {
      throw new NotSupportedError(
        'LeaseLock needs a store with the ability compareAndSwap, such as DynamoDB.',
      )
    }
    this.#store = store
    this.#key = toKey(key)
    this.#terms = { holder, ttl }
  }

  /** Rejects with `LockExistsError` while the lease is live. Taking over an expired one takes its `ttl`. */
  async lock(name = ''): Promise<HeldLease> {
    const store = this.#recordStore()
    try {
      const found = await this.#read(store)
      if (found !== undefined) {
        if (found.record.expires > Date.now()) throw refusal(name, found.record)
        await new Promise((resolve) => setTimeout(resolve, Math.min(found.record.ttl, MAX_TTL)))
      }
      const lease = new Lease(store, found?.bytes ?? null, this.#terms)
      if (!(await lease.take())) throw refusal(name, (await this.#read(store))?.record)
      let closing: Promise<void> | undefined
      return {
        signal: lease.renewer.signal,
        isHeld: () => lease.renewer.isHeld(),
        close() {
          closing ??= lease.release().finally(() => store.close())
          return closing
        },
      }
    } catch (error) {
      await Promise.allSettled([store.close()])
      throw error
    }
  }

  async locked(): Promise<boolean> {
    const store = this.#recordStore()
    try {
      return ((await this.#read(store))?.record.expires ?? 0) > Date.now()
    } finally {
      await store.close()
    }
  }

  #recordStore(): LeaseRecordStore {
    return new LeaseRecordStore(this.#store, this.#key, Math.max(this.#terms.ttl, MIN_TIMEOUT))
  }

  async #read(store: LeaseRecordStore): Promise<{ bytes: Uint8Array; record: LeaseRecord } | undefined> {
    const bytes = await store.read()
    if (bytes === undefined) return undefined
    const record = decodeLease(bytes)
    if (record !== undefined) return { bytes, record }
    throw new InvalidParametersError(
      `The key ${describeKey(this.#key)} holds something other than a lease. Choose another key.`,
    )
  }
}

function thisProcess(): string {
  const { process } = globalThis as { process?: NodeJS.Process }
  const host = process?.getBuiltinModule?.('node:os').hostname()
  return host === undefined ? 'another program' : `process ${process?.pid} on ${host}`
}

function refusal(name: string, record: LeaseRecord | undefined): LockExistsError {
  const holder = String(record?.holder ?? 'another process')
    .replace(/\p{C}/gu, '?')
    .slice(0, 200)
  const seconds = Math.ceil(Math.max(0, (record?.expires ?? 0) - Date.now()) / 1000)
  return new LockExistsError(
    `${`Repo ${name}`.trim()} is locked by ${holder}. Stop it and try again; if it has died, its lease runs out in ${seconds} s.`,
  )
}
