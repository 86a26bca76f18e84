import { parseJson, slices, unlessMissing } from '@stowage/datastore-core/internal'
import { type Datastore, Key, type Pair } from '@stowage/interface-datastore'

const LAST_TOKEN = new Key('/token')
/** One record for each holder, under its token. */
const HELD = new Key('/held')
/** Earlier versions wrote one record for each lock, with all of its holders. */
const HOLDERS = new Key('/holders')
/** Version 0.1.0 would grant locks whose holders it does not see. This record is not JSON, so it fails to start instead. */
const GUARD: Pair = { key: HOLDERS.child(new Key('guard')), value: Buffer.from('Locks are held.') }
/** A store may refuse a large batch, as etcd does. This many records with the longest names are under 1 MiB. */
const MAX_BATCH = 500

interface Holder {
  name: string
  token: number
  shared: boolean
  ttl: number
}

const keyOf = (token: number): Key => HELD.child(new Key(String(token)))
const encode = (value: unknown): Buffer => Buffer.from(JSON.stringify(value))
const decode = <T>(value: Uint8Array): T => parseJson(Buffer.from(value).toString(), 'The record of a lock')

/**
 * The holders of locks and the last token, in a store. Writes are made one at a time, and a removal that has failed
 * goes into the next. So a holder is never acknowledged while one that it has replaced is still stored.
 */
export class LockRecords {
  readonly #store: Datastore
  /** The changes for the next write, by token. `null` is a removal. */
  #changes = new Map<number, Holder | null>()
  #nextWrite: Promise<void> | undefined
  #lastWrite: Promise<unknown> = Promise.resolve()
  #lastToken = 0
  #isGuarded = false

  constructor(store: Datastore) {
    this.#store = store
  }

  /** Comes before any change. */
  async read(): Promise<Holder[]> {
    const last = await unlessMissing(this.#store.get(LAST_TOKEN))
    // Starting from the clock makes tokens rise across restarts, even if the store is new or only in memory.
    this.#lastToken = last === undefined ? Date.now() * 1000 : decode(last)
    await this.#store.put(GUARD.key, GUARD.value)
    this.#isGuarded = true
    await this.#upgrade()
    const holders = await this.#holders()
    // A store whose batches are not atomic can have a holder without the last token of its batch.
    for (const { token } of holders) this.#lastToken = Math.max(this.#lastToken, token)
    return holders
  }

  /** Resolves to the new holder's token. */
  async add(holder: Omit<Holder, 'token'>): Promise<number> {
    const token = ++this.#lastToken
    await this.#change(token, { ...holder, token })
    return token
  }

  remove(token: number): Promise<void> {
    return this.#change(token, null)
  }

  async close(): Promise<void> {
    await this.#lastWrite
    // A guard that stays stops only 0.1.0, so that is no reason to fail.
    await Promise.allSettled([this.#removeNeedlessGuard()])
    await this.#store.close()
  }

  async #removeNeedlessGuard(): Promise<void> {
    if (!this.#isGuarded) return
    this.#isGuarded = false
    if ((await this.#holders()).length === 0) await this.#store.delete(GUARD.key)
  }

  /** The old records go only once the new ones are stored, so a crash between the two leaves this to be done again. */
  async #upgrade(): Promise<void> {
    const records: Pair[] = []
    for await (const record of this.#store.query({ under: HOLDERS }))
      if (!record.key.equals(GUARD.key)) records.push(record)
    if (records.length === 0) return
    for (const { value } of records) {
      const { name, holders } = decode<{ name: string; holders: Array<Omit<Holder, 'name'>> }>(value)
      for (const holder of holders) this.#changes.set(holder.token, { name, ...holder })
    }
    await this.#write()
    for (const some of slices(records, MAX_BATCH)) {
      const removals = this.#store.batch()
      for (const { key } of some) removals.delete(key)
      await removals.commit()
    }
  }

  async #holders(): Promise<Holder[]> {
    const holders: Holder[] = []
    for await (const { value } of this.#store.query({ under: HELD })) holders.push(decode(value))
    return holders
  }

  #change(token: number, holder: Holder | null): Promise<void> {
    this.#changes.set(token, holder)
    if (this.#nextWrite === undefined) {
      this.#nextWrite = this.#lastWrite.then(() => this.#write())
      this.#lastWrite = Promise.allSettled([this.#nextWrite])
    }
    return this.#nextWrite
  }

  async #write(): Promise<void> {
    const changes = this.#changes
    this.#changes = new Map()
    this.#nextWrite = undefined
    try {
      for (const some of slices([...changes], MAX_BATCH)) {
        const batch = this.#store.batch()
        batch.put(LAST_TOKEN, encode(this.#lastToken))
        for (const [token, holder] of some) {
          if (holder === null) batch.delete(keyOf(token))
          else batch.put(keyOf(token), encode(holder))
        }
        await batch.commit()
      }
    } catch (error) {
      // The new holders do not get their locks, but may have been stored, so they are removed too.
      for (const token of changes.keys()) this.#changes.set(token, null)
      throw error
    }
  }
}
