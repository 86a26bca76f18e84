import type { Scan } from '@stowage/datastore-core'
import { Mutex, TimeSlice, throwIfAborted } from '@stowage/datastore-core/internal'
import { Blocks } from './blocks.js'
import type { Engine, Range, Version } from './engine.js'
import { Retries } from './findings.js'
import type { Folder } from './folder.js'
import { bytesOf, lookUp } from './lookup.js'
import { merge, sizeOf } from './merge.js'
import { TablePages } from './table-pages.js'

const CHECK_WINDOW_BYTES = 1024 * 1024
/** No character of a key is as high as this end. */
const EVERYTHING: Range = { start: '', end: '\u0100', descending: false }

type Signal = AbortSignal | undefined

/** Reads a database that a writer may be changing. Each call takes the current version, and another if that one fails it. */
export class Follower {
  readonly #engine: Engine
  readonly #blocks: Blocks
  readonly #mutex = new Mutex()
  readonly #timeSlice = new TimeSlice()
  /** A look at the files that has not begun. One that has begun could miss a write from before the call. */
  #nextVersion: Promise<Version> | undefined

  constructor(engine: Engine, folder: Folder) {
    this.#engine = engine
    this.#blocks = new Blocks(folder)
  }

  async open(): Promise<void> {
    await this.attempt(undefined, async () => {})
  }

  values(keys: string[], signal: Signal): Promise<Array<Uint8Array | undefined>> {
    return this.attempt(signal, async (version) => {
      const found = await lookUp(version, this.#blocks, keys)
      const values = keys.map((key) => found.get(key)?.value ?? undefined)
      return await bytesOf(values, version, this.#blocks)
    })
  }

  async has(key: string, signal: Signal): Promise<boolean> {
    return (await this.size(key, signal)) !== undefined
  }

  size(key: string, signal: Signal): Promise<number | undefined> {
    return this.attempt(signal, async (version) => {
      const value = (await lookUp(version, this.#blocks, [key])).get(key)?.value
      return value ? sizeOf(value) : undefined
    })
  }

  /** In a new version it goes on after its last key, so each key that exists throughout comes once. */
  async *scan(
    scan: Scan,
    signal: Signal,
  ): AsyncGenerator<{ keys: string[]; values: Array<Uint8Array | undefined> }> {
    const range = { start: scan.start, end: scan.end, descending: scan.order === 'descending' }
    for (const retries = new Retries(); ; ) {
      try {
        const version = await this.current()
        for await (const { keys, values, last } of merge(version, this.#blocks, { ...range }, scan)) {
          await this.#timeSlice.yieldIfDue()
          throwIfAborted(signal)
          yield { keys, values: await bytesOf(values, version, this.#blocks) }
          if (range.descending) range.end = last
          else range.start = `${last}\0`
          retries.progressed()
        }
        return
      } catch (error) {
        await retries.after(error)
      }
    }
  }

  /** Reads every block of every table. Only a new follower does, since another has blocks in its cache. */
  async check(signal: Signal): Promise<void> {
    const checked = new Set<string>()
    await this.attempt(signal, async (version, retries) => {
      for (const table of version.runs.flat()) {
        if (checked.has(table.name)) continue
        const pages = new TablePages(this.#blocks, EVERYTHING, CHECK_WINDOW_BYTES)
        for await (const _ of pages.under(table, await table.open())) throwIfAborted(signal)
        await table.check?.(signal)
        checked.add(table.name)
        retries.progressed()
      }
      await this.#engine.check?.(signal, version, this.#blocks)
    })
  }

  /** Runs work on the current version, and again on another if that one fails it. */
  async attempt<T>(signal: Signal, work: (version: Version, retries: Retries) => Promise<T>): Promise<T> {
    for (const retries = new Retries(); ; ) {
      throwIfAborted(signal)
      try {
        return await work(await this.current(), retries)
      } catch (error) {
        await retries.after(error)
      }
    }
  }

  current(): Promise<Version> {
    this.#nextVersion ??= this.#mutex.run(async () => {
      // Calls that are made together share the look. Without the yield, a loop of cached reads would stall the event loop.
      await this.#timeSlice.yieldIfDue()
      this.#nextVersion = undefined
      return await this.#engine.current(this.#blocks)
    })
    return this.#nextVersion
  }
}
