import type { Write } from '@stowage/datastore-core'
import {
  describeKey,
  foldersOf,
  mapConcurrently,
  readMany,
  sameValue,
  WriteOrder,
} from '@stowage/datastore-core/internal'
import type { StorageFolder } from '@stowage/interface-datastore'
import {
  type AbortOptions,
  CompactedError,
  type Datastore,
  type Key,
  type KeyRange,
  NotOpenError,
} from '@stowage/interface-datastore'
import { Clock, VERSIONS_PER_MS } from './clock.js'
import { FencedWriter } from './fenced-writer.js'
import {
  chainOf,
  headIn,
  headKey,
  headValue,
  isOn,
  keyIn,
  LAST_VERSION,
  type Link,
  linkIn,
  linkKey,
  linksUpTo,
} from './format.js'
import { type IfExists, prepare } from './prepare.js'

/** One write or delete of a key. */
export interface Version {
  key: Key
  /** Rises with every write to the store. The writes of one batch share one. */
  version: number
  time: Date
  /** `null` for a delete. */
  value: Uint8Array | null
}

/** A branch, as it was at a version. */
export interface View {
  branch: string
  until: number
}

/** Keeps the versions of all keys and branches in the underlying store, as the chains that format.ts describes. */
export class VersionStore {
  /** Orders the changes to each chain, by the key of its head. */
  readonly order = new WriteOrder()
  readonly label: string
  readonly #store: Datastore
  #ifExists: IfExists
  #opening: { clock: Clock; writer: FencedWriter } | undefined

  constructor(store: Datastore, label: string, ifExists: IfExists) {
    this.#store = store
    this.label = label
    this.#ifExists = ifExists
  }

  get store(): Datastore {
    return this.#opened && this.#store
  }

  /** Known while it is closed too. */
  get folders(): StorageFolder[] {
    return foldersOf([this.#store])
  }

  get lastVersion(): number {
    return this.#opened.clock.last
  }

  get #opened(): { clock: Clock; writer: FencedWriter } {
    if (this.#opening !== undefined) return this.#opening
    throw new NotOpenError(`Cannot use ${this.label}: it is not open. Await its open() first.`)
  }

  commit(writes: Write[]): Promise<void> {
    return this.#opened.writer.commit(writes)
  }

  async open(): Promise<void> {
    await this.#store.open()
    try {
      await prepare(this.#store, this.#ifExists, this.label)
      this.#ifExists = 'open'
      const writer = await FencedWriter.on(this.#store, this.label)
      this.#opening = { writer, clock: await Clock.of(this.#store, writer) }
    } catch (error) {
      await Promise.allSettled([this.#store.close()])
      throw error
    }
  }

  async close(): Promise<void> {
    await this.order.ended()
    this.#opening = undefined
    await this.#store.close()
  }

  /** Appends the writes as one version, if the branch meets the conditions. */
  append(branch: string, writes: Write[], conditions: Write[] = []): Promise<boolean> {
    const heads = [...writes, ...conditions].map(({ key }) => headKey(chainOf(key, branch)))
    return this.order.run(heads, async () => {
      const asked = conditions.map(({ key }) => key)
      const found = asked.length > 0 ? await this.read({ branch, until: LAST_VERSION }, asked, {}) : []
      if (!conditions.every(({ value }, at) => sameValue(value, found[at] ?? null))) return false

      const version = await this.#opened.clock.next()
      const appended = writes.flatMap(({ key, value }, at) => {
        const link: Link = { chain: chainOf(key, branch), version, kind: value === null ? 'd' : 'p' }
        return [
          { key: linkKey(link), value: value ?? new Uint8Array() },
          { key: heads[at] as Key, value: headValue(link) },
        ]
      })
      await this.commit(appended)
      return true
    })
  }

  async heads(chains: string[], options: AbortOptions): Promise<Array<Link | undefined>> {
    const keys = chains.map(headKey)
    const values = await readMany(this.store, keys, options)
    return values.map((value, at) => value && headIn(keys[at] as Key, value))
  }

  /** The links that hold the values of some chains in a view, given their heads. */
  async current(
    view: View,
    heads: Array<Link | undefined>,
    options: AbortOptions,
  ): Promise<Array<Link | undefined>> {
    const links =
      view.until === LAST_VERSION
        ? heads
        : await mapConcurrently(heads, (head) =>
            head === undefined || head.version <= view.until
              ? head
              : this.#seek(head.chain, view.until, options),
          )
    return links.map((link) => (link?.kind === 'p' ? link : undefined))
  }

  async find(view: View, keys: Key[], options: AbortOptions): Promise<Array<Link | undefined>> {
    const chains = keys.map((key) => chainOf(key, view.branch))
    return await this.current(view, await this.heads(chains, options), options)
  }

  async read(view: View, keys: Key[], options: AbortOptions): Promise<Array<Uint8Array | undefined>> {
    return await this.values(view, await this.find(view, keys, options), options)
  }

  async values(
    view: View,
    links: Array<Link | undefined>,
    options: AbortOptions,
  ): Promise<Array<Uint8Array | undefined>> {
    const present = links.filter((link) => link !== undefined)
    const found = (await readMany(this.store, present.map(linkKey), options)).values()
    const values: Array<Uint8Array | undefined> = []
    for (const link of links)
      values.push(link && (found.next().value ?? (await this.#reread(view, link, options))))
    return values
  }

  /** The writes and deletes within a range of links, as far as they belong to the view. */
  async *versions(
    view: View,
    range: KeyRange,
    options: AbortOptions,
    limit?: number,
  ): AsyncGenerator<Version> {
    for await (const { key, value } of this.store.query({ range, limit }, options)) {
      const { chain, version, kind } = linkIn(key)
      if (kind === 'x' || version > view.until || !isOn(chain, view.branch)) continue
      const time = new Date(Math.floor(version / VERSIONS_PER_MS))
      yield { key: keyIn(chain), version, time, value: kind === 'p' ? value : null }
    }
  }

  async #seek(chain: string, until: number, options: AbortOptions): Promise<Link | undefined> {
    for await (const key of this.store.queryKeys({ range: linksUpTo(chain, until), limit: 1 }, options)) {
      if (linkIn(key).kind !== 'x') return linkIn(key)
      throw new CompactedError(
        `What ${describeKey(keyIn(chain))} held at that time has been pruned from ${this.label}. Ask for a later time.`,
      )
    }
    return undefined
  }

  /** A link can be pruned between finding it and reading it. */
  async #reread(view: View, missed: Link, options: AbortOptions): Promise<Uint8Array | undefined> {
    const links = await this.find(view, [keyIn(missed.chain)], options)
    if (links[0]?.version === missed.version)
      throw new Error(`the value of version ${missed.version} is missing`)
    return (await this.values(view, links, options))[0]
  }
}
