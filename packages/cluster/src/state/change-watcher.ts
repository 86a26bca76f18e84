import { EventEmitter } from 'node:events'
import type { BaseDatastore } from '@stowage/datastore-core'
import type { Change, Key } from '@stowage/interface-datastore'
import type { Pin } from './pin.js'
import { decode, HEARTBEATS, PEERS, PINS } from './records.js'
import type { Roster } from './roster.js'

/** Watches the shared store, keeps the roster up to date, and emits an event for each pin that changes. */
export class ChangeWatcher extends EventEmitter<{
  pin: [cid: string, pin: Pin | undefined]
  member: [id: string]
  /** A peer that was silent or full accepts pins again. */
  arrival: []
  /** A peer's heartbeat has expired. */
  silence: []
  /** Changes may have been missed. */
  gap: []
}> {
  readonly #store: BaseDatastore
  readonly #roster: Roster
  #changes: AsyncIterable<Change> | undefined

  constructor(store: BaseDatastore, roster: Roster) {
    super()
    this.#store = store
    this.#roster = roster
  }

  /** Begins to watch, and then reads the roster. */
  async subscribe(signal: AbortSignal): Promise<void> {
    const changes = await this.#store.watch({}, { signal })
    try {
      await this.#load(PEERS, this.#roster.members, signal)
      await this.#load(HEARTBEATS, this.#roster.heartbeats, signal)
    } catch (error) {
      await changes.return?.()
      throw error
    }
    this.#changes = changes
  }

  /** Passes changes on until the watch fails. It can then be called again. */
  async relay(signal: AbortSignal): Promise<void> {
    if (this.#changes === undefined) {
      await this.subscribe(signal)
      this.emit('gap')
    }
    const changes = this.#changes as AsyncIterable<Change>
    this.#changes = undefined
    for await (const change of changes) this.#apply(change)
  }

  #apply(change: Change): void {
    const { members, heartbeats } = this.#roster
    const [folder, name] = [change.key.parent(), change.key.baseNamespace()]
    const value = change.type === 'put' ? change.value : undefined
    if (folder.equals(PINS)) this.emit('pin', name, value && decode<Pin>(value))
    else if (folder.equals(PEERS)) {
      enter(members, name, value)
      this.emit('member', name)
    } else if (folder.equals(HEARTBEATS)) {
      const isNew = value !== undefined && !heartbeats.get(name)?.accepts
      enter(heartbeats, name, value)
      if (isNew && heartbeats.get(name)?.accepts) this.emit('arrival')
      if (value === undefined) this.emit('silence')
    }
  }

  async #load<T>(folder: Key, into: Map<string, T>, signal: AbortSignal): Promise<void> {
    const found = []
    for await (const pair of this.#store.query({ under: folder }, { signal })) found.push(pair)
    into.clear()
    for (const { key, value } of found) enter(into, key.baseNamespace(), value)
  }
}

function enter<T>(map: Map<string, T>, name: string, value: Uint8Array | undefined): void {
  if (value === undefined) map.delete(name)
  else map.set(name, decode<T>(value))
}
