import { mapConcurrently, Turns, throwIfAborted, WriteOrder } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Pin } from '../state/pin.js'
import type { PinSet } from '../state/pin-set.js'
import type { Roster } from '../state/roster.js'
import { complete, type Formats } from '../storage/complete.js'
import type { Copies, Copy } from '../storage/copies.js'
import type { Storage } from '../storage/storage.js'
import type { Colleagues } from './colleagues.js'
import { type Task, type TaskStatus, Tasks } from './tasks.js'

/** How a CID stands on one peer. */
export interface Report {
  status: TaskStatus | 'pinned' | 'unpinned'
  /** Of a pin that is there. */
  direct?: boolean | undefined
  since?: number | undefined
  error?: string | undefined
  attempts?: number | undefined
}

interface Parts {
  id: string
  pinSet: PinSet
  roster: Roster
  colleagues: Colleagues
  storage: Storage
  copies: Copies
  formats: Formats
}

/**
 * Makes one peer's storage follow the pin set. News only says where to look: each step reads its pin afresh, so
 * the last intent wins, and without an answer from the shared store nothing is unpinned.
 */
export class Tracker {
  readonly #parts: Parts
  /** The cluster's pins in the storage, each with whether it is direct. */
  readonly #held = new Map<string, boolean>()
  /** Those of an earlier cluster. They are left alone unless they turn up in the pin set. */
  readonly #inherited = new Map<string, boolean>()
  readonly #tasks = new Tasks((cid, task, signal) => this.#inTurn(cid, () => this.#settle(cid, task, signal)))
  readonly #order = new WriteOrder()
  readonly #surveys = new Turns()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  get counts(): { held: number; unsettled: number } {
    return { held: this.#held.size, unsettled: this.#tasks.all.size }
  }

  close(): Promise<void> {
    return this.#tasks.close()
  }

  /** Takes a pin as the news or a listing had it. */
  consider(cid: string, pin: Pin | undefined, queue: 'urgent' | 'background' = 'urgent'): void {
    const wanted = pin !== undefined && this.#parts.roster.isFor(pin, this.#parts.id) ? pin.direct : undefined
    const task = this.#tasks.all.get(cid)
    const isAsWanted = this.#held.get(cid) === wanted
    if (isAsWanted && task === undefined && !(pin && this.#inherited.has(cid))) return
    if (wanted === undefined && task?.status === 'pinning') this.#tasks.interrupt(cid)
    this.#tasks.add(
      cid,
      queue,
      isAsWanted ? {} : { status: wanted === undefined ? 'unpin_queued' : 'pin_queued' },
    )
  }

  /** For when a peer has come that may have what was lacking. Returns the CIDs that had failed. */
  retry(): string[] {
    const failed = [...this.#tasks.all].filter(
      ([, { attempts, running }]) => attempts > 0 && running === undefined,
    )
    for (const [cid, { status }] of failed)
      this.#tasks.add(cid, 'background', status === 'pin_error' ? { status: 'pin_queued' } : {})
    return failed.map(([cid]) => cid)
  }

  /** Takes up the pins that have come or gone in the storage behind the peer's back. It reads no shared state. */
  audit(options: AbortOptions): Promise<string[]> {
    return this.#surveys.take(async () => {
      const [unseen, drifted] = [new Set(this.#held.keys()), [] as string[]]
      for await (const { cid, isInherited } of this.#parts.copies.list(options))
        if (!isInherited && !unseen.delete(cid) && !this.#held.has(cid)) drifted.push(cid)
      for (const cid of drifted) this.#tasks.add(cid, 'background', { mayBePinned: true })
      for (const cid of unseen) if (await this.#hasVanished(cid, options)) drifted.push(cid)
      return drifted
    })
  }

  /** Reads the storage's pins, once, before anything else. */
  async load(options: AbortOptions): Promise<void> {
    for await (const { cid, direct, isInherited } of this.#parts.copies.list(options))
      (isInherited ? this.#inherited : this.#held).set(cid, direct)
  }

  /** Goes through the whole pin set. */
  resync(options: AbortOptions): Promise<void> {
    return this.#surveys.take(async () => {
      const unlisted = new Set([...this.#held.keys(), ...this.#tasks.all.keys()])
      for await (const pin of this.#parts.pinSet.list(options)) {
        unlisted.delete(pin.cid)
        this.consider(pin.cid, pin, 'background')
      }
      for (const cid of unlisted) this.consider(cid, undefined, 'background')
    })
  }

  async reports(cids: string[], { verify, signal }: AbortOptions & { verify?: boolean }): Promise<Report[]> {
    if (verify) await mapConcurrently(cids, (cid) => this.#hasVanished(cid, { signal }))
    return cids.map((cid) => {
      const { status, since, error, attempts } = this.#tasks.all.get(cid) ?? {}
      const direct = this.#held.get(cid)
      return {
        status: status ?? (direct === undefined ? 'unpinned' : 'pinned'),
        direct,
        since,
        error,
        attempts,
      }
    })
  }

  async *recover(only: string | undefined, options: AbortOptions): AsyncGenerator<string> {
    if (only !== undefined) {
      const pin = await this.#parts.pinSet.get(only, options)
      const isWanted = pin !== undefined && this.#parts.roster.isFor(pin, this.#parts.id)
      this.#tasks.add(
        only,
        'urgent',
        isWanted ? { status: 'pin_queued', check: 'hashes' } : { mayBePinned: true },
      )
      return yield only
    }
    yield* new Set([...this.retry(), ...(await this.audit(options))])
    await this.resync(options)
    const fetch = (): Promise<never> => Promise.reject(new Error('A block is missing.'))
    for (const [cid, direct] of this.#held) {
      if (this.#tasks.all.has(cid)) continue
      const [{ status }] = await Promise.allSettled([
        complete({ cid, direct }, { ...this.#parts, ...options, fetch }),
      ])
      throwIfAborted(options.signal)
      if (status === 'fulfilled') continue
      this.#tasks.add(cid, 'background', { status: 'pin_queued', check: 'presence' })
      yield cid
    }
  }

  /** Pins what has just been uploaded, and then has `announce` enter it in the pin set. No step comes between the two. */
  async adopt<T>(
    cid: string,
    fetch: (cid: CID) => Promise<Uint8Array>,
    announce: () => Promise<T>,
    { signal }: AbortOptions,
  ): Promise<T> {
    this.#tasks.interrupt(cid)
    try {
      return await this.#inTurn(cid, async () => {
        await this.#keep({ cid, direct: false }, fetch, { signal })
        return await announce()
      })
    } finally {
      this.#tasks.add(cid, 'urgent', {
        mayBePinned: true,
        ...(this.#tasks.all.has(cid) && { status: 'pin_queued' }),
      })
    }
  }

  #inTurn<T>(cid: string, work: () => Promise<T>): Promise<T> {
    return this.#order.run([new Key(cid)], work)
  }

  async #hasVanished(cid: string, options: AbortOptions): Promise<boolean> {
    const isSettled = (): boolean => this.#held.has(cid) && this.#tasks.all.get(cid)?.status === undefined
    if (
      !isSettled() ||
      (await this.#parts.copies.has({ cid, direct: this.#held.get(cid) === true }, options))
    )
      return false
    if (!isSettled()) return false
    this.#held.delete(cid)
    this.#tasks.add(cid, 'urgent', { status: 'unexpectedly_unpinned', mayBePinned: true })
    return true
  }

  async #settle(cid: string, task: Task, signal: AbortSignal): Promise<boolean> {
    const { id, pinSet, roster, colleagues, copies, formats } = this.#parts
    const pin = await pinSet.get(cid, { signal })
    if (pin !== undefined && !roster.isFor(pin, id) && this.#inherited.has(cid)) {
      const copy = { cid, direct: this.#inherited.get(cid) === true }
      await this.#keep(copy, colleagues.fetcher(pin, formats, { signal }), { signal })
    }
    if (pin !== undefined && roster.isFor(pin, id)) {
      const { check } = task
      if (this.#held.get(cid) !== pin.direct || check !== undefined) {
        Object.assign(task, { status: 'pinning', since: Date.now(), mayBePinned: true })
        await this.#keep(pin, colleagues.fetcher(pin, formats, { signal }), {
          signal,
          isThorough: check === 'hashes',
        })
      }
      if (task.check === check) task.check = undefined
    } else if (this.#held.has(cid) || task.mayBePinned) {
      // Said before asking, so that two peers never each let go because the other has it.
      task.status = 'unpinning'
      const isNeeded = pin !== undefined && (this.#held.has(cid) || (await copies.has(pin, { signal })))
      if (isNeeded && !(await colleagues.confirm(pin, id, { signal }))) return false
      await copies.drop(cid)
      this.#held.delete(cid)
      task.mayBePinned = false
    }
    task.status = undefined
    return true
  }

  async #keep(
    copy: Copy,
    fetch: (cid: CID) => Promise<Uint8Array>,
    options: AbortOptions & { isThorough?: boolean },
  ): Promise<void> {
    const { storage, copies, formats } = this.#parts
    const { signal } = options
    const hold = storage.hold()
    try {
      const [outcome] = await Promise.allSettled([
        complete(copy, { storage, formats, fetch, hold, ...options }),
      ])
      if (outcome.status === 'fulfilled') await copies.keep(copy, { signal })
      // Kubo takes a pin that it has for whole, so it is not asked to mend one.
      else if (!storage.isNetworked || this.#held.has(copy.cid)) throw outcome.reason
      else {
        await copies.keep(copy, { signal, fetches: true }).catch((cause) => {
          throw new Error(`${outcome.reason.message} ${cause.message}`, { cause })
        })
      }
      this.#held.set(copy.cid, copy.direct)
      this.#inherited.delete(copy.cid)
    } finally {
      hold?.release()
    }
  }
}
