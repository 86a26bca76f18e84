import { rm } from 'node:fs/promises'
import { join } from 'node:path'
import { throwIfAborted } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { Blocks, idOf } from './blocks.js'
import type { Range, Table, Version } from './engine.js'
import { Damage } from './findings.js'
import type { Folder } from './folder.js'
import type { Follower } from './follower.js'
import { finderIn } from './lookup.js'

export interface SnapshotOptions extends AbortOptions {
  /** An empty folder for copies of tables. The caller removes it. */
  scratch: string
  /** The keys to read: from `start` up to but not including `end`, with one character for each byte. */
  ranges: Array<{ start: string; end: string }>
}

/**
 * `atMoment` runs as soon as the version is chosen, before the slow copying, and again if another has to be chosen.
 * If it rejects, so does the call, and there is no snapshot until the next one.
 */
export type TakeSnapshot = (atMoment?: () => Promise<void>) => Promise<void>

/**
 * One version of a database, out of its writer's reach: the logs' values are in memory, and the tables are copied.
 * A table never changes, so its copy serves later versions too. Each attempt thus has less to copy than the one before,
 * however large the database is, and no file has to be kept open.
 */
export class FrozenVersion {
  readonly #follower: Follower
  readonly #folder: Folder
  readonly #blocks: Blocks
  readonly #options: SnapshotOptions
  readonly #ranges: Range[]
  /** By the tables' ids. */
  readonly #copies = new Map<string, string>()
  #copyCount = 0

  constructor(follower: Follower, folder: Folder, options: SnapshotOptions) {
    this.#follower = follower
    this.#folder = folder
    this.#blocks = new Blocks(folder)
    this.#options = options
    this.#ranges = options.ranges.map((range) => ({ ...range, descending: false }))
  }

  /** Resolves to the present version. Until the next call, the folder reads its tables from the copies. */
  take(atMoment?: () => Promise<void>): Promise<Version> {
    this.#folder.readFrom(new Map())
    return this.#follower.attempt(this.#options.signal, async ({ memtables, runs }) => {
      const version = { memtables: memtables.map((memtable) => memtable.copy()), runs }
      // goleveldb puts a large batch straight into a table. The logs may have had later writes than that.
      const known = new Set(runs.flat().map(idOf))
      const newer = (await this.#follower.current()).runs.flat().find((table) => !known.has(idOf(table)))
      if (newer !== undefined) throw new Damage(`the table ${newer.name} has come while the logs were read`)
      await atMoment?.()

      const find = finderIn(version, this.#blocks)
      for (const memtable of version.memtables)
        for (const range of this.#ranges) await memtable.load(range, (value) => value.read(find))
      const tables = this.#tablesOf(version)
      await this.#copyTables(tables)
      this.#folder.readFrom(
        new Map(tables.map((table) => [table.name, this.#copies.get(idOf(table)) as string])),
      )
      return version
    })
  }

  #tablesOf({ runs }: Version): Table[] {
    return runs
      .flat()
      .filter(({ smallest, largest }) =>
        this.#ranges.some(({ start, end }) => largest >= start && smallest < end),
      )
  }

  /** It goes on after a table that has gone, since the next attempt needs most of the others. */
  async #copyTables(tables: Table[]): Promise<void> {
    const { scratch, signal } = this.#options
    const lost: string[] = []
    for (const table of tables.filter((table) => !this.#copies.has(idOf(table)))) {
      throwIfAborted(signal)
      const path = join(scratch, String(this.#copyCount++))
      if (await this.#folder.copy(table.name, path)) this.#copies.set(idOf(table), path)
      else lost.push(table.name)
    }
    const needed = new Set(tables.map(idOf))
    for (const [id, path] of this.#copies) if (!needed.has(id) && this.#copies.delete(id)) await rm(path)
    if (lost.length > 0) throw new Damage(`the table ${lost[0]} is missing`)
  }
}
