import {
  ConflictError,
  type Datastore,
  InvalidParametersError,
  type Key,
  NotFoundError,
  NotOpenError,
} from '@stowage/interface-datastore'
import { abortable, throwIfAborted } from '../async/abort.js'
import { onEach } from '../async/concurrency.js'
import { Mutex } from '../async/mutex.js'
import { WriteOrder } from '../writes/write-order.js'
import { findSet } from './find-set.js'
import { Layout } from './layout.js'
import { deleteStrays, Move } from './move.js'
import {
  hasEntries,
  RECORD_KEY,
  readRecord,
  type SetRecord,
  surroundsAnother,
  writeRecord,
} from './set-record.js'

export interface PartitionStatus {
  /** The partitions that reads go to now. */
  members: string[]
  /** Absent unless a change is unfinished. */
  change?: {
    adding?: string
    removing?: string
    phase: 'copying' | 'cleaning'
    /** Keys that this attempt has copied. */
    copied: number
    /** Why it has stopped, if it has. */
    error?: Error
  }
}

/**
 * One opening of some partitions, and the changes to their set. A change has three steps, each of which can be
 * repeated: keys are copied while the old layout serves, the record switches, and the old copies are deleted.
 */
export class PartitionSet {
  layout: Layout
  readonly #stores: ReadonlyMap<string, Datastore>
  readonly #order = new WriteOrder()
  readonly #changes = new Mutex()
  readonly #closing = new AbortController()
  #record: SetRecord
  #former: Layout | undefined
  #move: Move | undefined
  #running: Promise<void> | undefined
  #error: Error | undefined
  /** Writes wait for this. It stays rejected while it is unknown which layout a restart would find. */
  #switching: Promise<void> | undefined

  private constructor(stores: ReadonlyMap<string, Datastore>, record: SetRecord) {
    this.#stores = stores
    this.#record = record
    this.layout = new Layout(record.members, stores)
  }

  /** Goes on with an unfinished change, in the background. */
  static async on(stores: ReadonlyMap<string, Datastore>): Promise<PartitionSet> {
    const set = new PartitionSet(stores, await findSet(stores))
    await set.#publish()
    set.#start()
    return set
  }

  async close(): Promise<void> {
    this.#closing.abort()
    await Promise.allSettled([this.#changes.run(async () => await this.#running)])
  }

  status(): PartitionStatus {
    const { members, next, previous } = this.#record
    if (next === undefined && previous === undefined) return { members: [...members] }
    const [from, to] = [previous ?? members, next ?? members]
    const adding = to.find((name) => !from.includes(name))
    const change = {
      ...(adding === undefined ? { removing: from.find((name) => !to.includes(name)) } : { adding }),
      phase: next === undefined ? ('cleaning' as const) : ('copying' as const),
      copied: this.#move?.copied ?? 0,
      ...(this.#error && { error: this.#error }),
    }
    return { members: [...members], change }
  }

  async write<T>(keys: Key[], work: (layout: Layout) => Promise<T>): Promise<T> {
    while (this.#switching !== undefined) await this.#switching
    return await this.#order.run(keys, async () => {
      try {
        return await work(this.layout)
      } finally {
        // Asked only now: a copy that began during the write may have passed its keys.
        if (this.#record.next !== undefined) await this.#move?.follow(keys)
      }
    })
  }

  /** `open` enters the store among the partitions, and opens it. `discard` undoes that. */
  add(name: string, open: () => Promise<Datastore>, discard: () => Promise<void>): Promise<void> {
    return this.#begin('adding', name, async ({ members }) => {
      if (members.includes(name)) return undefined
      try {
        await this.#admit(name, await open())
      } catch (error) {
        await Promise.allSettled([discard()])
        throw error
      }
      return [...members, name].sort()
    })
  }

  remove(name: string): Promise<void> {
    return this.#begin('removing', name, async ({ members }) => {
      if (!this.#stores.has(name))
        throw new NotFoundError(`There is no partition ${name}. The members are ${members.join(', ')}.`)
      if (!members.includes(name)) return undefined
      if (members.length > 1) return members.filter((member) => member !== name)
      throw new InvalidParametersError(`Partition ${name} is the last. Add another before you remove it.`)
    })
  }

  /** Takes up a change that has failed. */
  async settled(): Promise<void> {
    await this.#changes.run(async () => this.#start())
    await this.#running
  }

  #begin(
    verb: 'adding' | 'removing',
    name: string,
    nextOf: (record: SetRecord) => Promise<string[] | undefined>,
  ): Promise<void> {
    return this.#changes.run(async () => {
      throwIfAborted(this.#closing.signal)
      const { change } = this.status()
      if (change !== undefined && change[verb] !== name) {
        throw new ConflictError(
          `The change to partition ${change.adding ?? change.removing} is unfinished. Wait for it, then try again.`,
        )
      }
      const next = change === undefined ? await nextOf(this.#record) : undefined
      if (next !== undefined) {
        this.#record = { ...this.#record, epoch: this.#record.epoch + 1, next }
        await this.#noting(this.#publish())
      }
      this.#start()
    })
  }

  async #admit(name: string, store: Datastore): Promise<void> {
    const { set } = this.#record
    const refusal = (problem: string): InvalidParametersError =>
      new InvalidParametersError(
        `The store given as partition ${name} ${problem}. Add an empty one of its own.`,
      )
    const found = await readRecord(name, store)
    // One that was left in the middle of a change has nothing but copies.
    if (found?.set !== set || found.name !== name) {
      if (found !== undefined && found.epoch > 0) throw refusal(`is in use as partition ${found.name}`)
      if (await hasEntries(store)) throw refusal('holds keys')
    }
    await writeRecord(name, store, this.#record)
    for (const [outerName, outer] of this.#involved()) {
      if (!(await surroundsAnother(outer, set))) continue
      await store.delete(RECORD_KEY)
      throw refusal(`lies within partition ${outerName}`)
    }
  }

  #start(): void {
    if (this.#running !== undefined || this.status().change === undefined) return
    this.#error = undefined
    this.#running = this.#noting(this.#finish()).finally(() => {
      this.#running = undefined
    })
    // The failure is in the status, and goes to whoever waits.
    this.#running.catch(() => {})
  }

  async #noting(step: Promise<void>): Promise<void> {
    try {
      await step
    } catch (error) {
      this.#move = undefined
      this.#error = this.#closing.signal.aborted
        ? new NotOpenError('The partitions were closed. Their change goes on when they are next opened.')
        : (error as Error)
      throw this.#error
    }
  }

  async #finish(): Promise<void> {
    const { signal } = this.#closing
    // Written anew, which voids whatever an earlier attempt still has on its way.
    for (const [name, store] of this.#involved()) await writeRecord(name, store, this.#record)
    this.#switching = undefined
    if (this.#record.next !== undefined) await this.#copyAndSwitch(this.#record.next, signal)

    await abortable(this.#former?.unread() ?? Promise.resolve(), signal)
    const { set, epoch, members } = this.#record
    const involved = this.#involved()
    for (const [, store] of involved) await deleteStrays(store, this.layout, signal)
    const final = { set, epoch: epoch + 1, members }
    await this.#publish(final)
    for (const [name, store] of involved) if (!members.includes(name)) await store.delete(RECORD_KEY)
    this.#record = final
    this.#former = undefined
    this.#move = undefined
  }

  async #copyAndSwitch(next: string[], signal: AbortSignal): Promise<void> {
    const target = new Layout(next, this.#stores)
    const move = new Move(this.layout, target, this.#order)
    this.#move = move
    // A write that is past its turn to be followed has landed, and the listing finds it.
    await move.copyAll(new Map(this.#involved()).values(), signal)
    await target.sync()

    const switched = this.#switchTo(next, target, move)
    const resume = (): void => {
      this.#switching = undefined
    }
    this.#switching = switched.then(resume, () => (this.layout === target ? switched : resume()))
    await this.#switching
    await switched
  }

  async #switchTo(next: string[], target: Layout, move: Move): Promise<void> {
    await this.#order.ended()
    move.assertSound()
    await target.sync()
    const { set, epoch, members } = this.#record
    this.#record = { set, epoch: epoch + 1, members: next, previous: members }
    this.#former = this.layout
    this.layout = target
    await this.#publish()
  }

  /** The partitions that had the keys come first, so a new one never knows more than they do. */
  #involved({ members, next = [], previous = [] }: SetRecord = this.#record): Array<[string, Datastore]> {
    return [...new Set([...previous, ...members, ...next])].flatMap((name) => {
      const store = this.#stores.get(name)
      return store === undefined ? [] : [[name, store]]
    })
  }

  async #publish(record = this.#record): Promise<void> {
    const involved = this.#involved(record)
    const found = await onEach(involved, ([name, store]) => readRecord(name, store))
    for (const [at, [name, store]] of involved.entries())
      if (found[at]?.epoch === record.epoch) await store.sync()
      else await writeRecord(name, store, record)
  }
}
