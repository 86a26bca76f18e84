import { quote } from '@stowage/datastore-core/internal'
import {
  applyEdit,
  fileNumber,
  fragmentsIn,
  isLog,
  type Manifest,
  numberOf,
  wasAltered,
} from '@stowage/datastore-level/internal'
import type { Engine, Run, Table, Version } from '../frame/engine.js'
import { Damage, Unsupported } from '../frame/findings.js'
import type { Folder } from '../frame/folder.js'
import { RecordLog } from '../frame/record-log.js'
import { currentManifest } from '../leveldb/current-manifest.js'
import { type PebbleListedTable, readPebbleTag } from './manifest-tags.js'
import { type Layout, layoutOf, numberAfterDash } from './pebble-folder.js'
import { PebbleLog } from './pebble-log.js'
import { BYTEWISE, PebbleTable } from './pebble-table.js'

/** Pebble keeps the numbers below this one for itself. */
const FIRST_SEQUENCE = 10

type Names = ReadonlySet<string>

export class PebbleEngine implements Engine {
  readonly #folder: Folder
  #listing: { names: Names; layout: Layout } | undefined
  #edits: RecordLog | undefined
  #manifest: Manifest = { tables: new Map() }
  /** Each is `undefined` while it has to be worked out anew. */
  #runs: Run[] | undefined
  #logNames: string[] | undefined
  #logs: PebbleLog[] = []

  constructor(folder: Folder) {
    this.#folder = folder
  }

  /**
   * The order matters: the folder, then the manifest, then the logs. A log is given up only after the manifest has
   * its table, so a write whose log is not in the listing is in the manifest that is read after it.
   */
  async current(): Promise<Version> {
    const names = await this.#folder.list()
    if (names !== this.#listing?.names) {
      this.#listing = { names, layout: await layoutOf(this.#folder, names) }
      this.#runs = this.#logNames = undefined
    }
    const { layout } = this.#listing
    // CURRENT is replaced under its own name, so the same listing does not mean the same manifest.
    const manifest = layout.manifest ?? (await currentManifest(this.#folder, names))
    await this.#readManifest(manifest)
    this.#runs ??= await this.#runsOf(names)
    this.#logNames ??= await this.#neededLogs(names, manifest, layout)
    this.#logs = this.#logNames.map(
      (name) => this.#logs.find((log) => log.name === name) ?? new PebbleLog(this.#folder, name),
    )
    for (const log of this.#logs) await log.readNew()
    this.#checkContinuity(manifest)
    return { memtables: this.#logs.map(({ memtable }) => memtable), runs: this.#runs }
  }

  async #readManifest(name: string): Promise<void> {
    if (name !== this.#edits?.name) {
      this.#edits = new RecordLog(this.#folder, name, { fragmentsIn, wasAltered })
      this.#manifest = { tables: new Map() }
    }
    await this.#edits.readNew(({ bytes }) => {
      this.#runs = this.#logNames = undefined
      applyEdit(bytes, this.#manifest, readPebbleTag)
    })
    const { comparator = BYTEWISE, unknownTag, nextFile } = this.#manifest
    if (comparator !== BYTEWISE) throw new Unsupported(`the comparer ${quote(comparator)}`)
    if (unknownTag !== undefined) throw new Unsupported(`the tag ${unknownTag} in its manifest`)
    if (nextFile === undefined) throw new Damage(`${name} is cut short`)
  }

  /** A level is one run, except that level 0 takes as many as it has tables that overlap in one place. */
  async #runsOf(names: Names): Promise<Run[]> {
    const tables: PebbleListedTable[] = [...this.#manifest.tables.values()]
    tables.sort(
      (a, b) => a.level - b.level || (a.smallest < b.smallest ? -1 : a.smallest > b.smallest ? 1 : 0),
    )
    const levels = new Map<number, Run[]>()
    for (const listed of tables) {
      if (listed.refused !== undefined) throw new Unsupported(listed.refused)
      const table = new PebbleTable(this.#folder, listed)
      if (!(await this.#exists(table.name, names))) throw new Damage(`the table ${table.name} is missing`)
      const runs = levels.get(listed.level) ?? []
      const run = runs.find((run) => (run.at(-1) as Table).largest < table.smallest)
      if (run === undefined) runs.push([table])
      else run.push(table)
      levels.set(listed.level, runs)
    }
    return [...levels.values()].flat()
  }

  /** From the oldest to the newest. */
  async #neededLogs(names: Names, manifest: string, { options, hasLogs }: Layout): Promise<string[]> {
    const { log = 0 } = this.#manifest
    const logs = [...names]
      .filter((name) => isLog(name) && numberOf(name) >= log)
      .sort((a, b) => numberOf(a) - numberOf(b))
    if (!hasLogs || (await this.#exists(`${fileNumber(log)}.log`, names))) return logs
    // An opening names a log that never exists, and starts a manifest. Then it makes the real log, then the options,
    // and only then does it take writes.
    if (options > log) {
      if (logs.some((name) => numberOf(name) < options)) return logs
    } else if (numberAfterDash(manifest) > log) {
      const sizes = await Promise.all(logs.map((name) => this.#folder.sizeOf(name)))
      if (sizes.every((size) => size === 0)) return logs
    }
    throw new Damage(`${manifest} is cut short, or the log that it names (number ${log}) is missing`)
  }

  /** Writes are numbered without gaps, and a log is closed before the next one is made. */
  #checkContinuity(manifest: string): void {
    let next = Math.max(FIRST_SEQUENCE, (this.#manifest.lastSequence ?? 0) + 1)
    for (const log of this.#logs) {
      if (log.firstSequence === undefined || log.lastSequence === undefined) continue
      if (log.firstSequence > next)
        throw new Damage(`${manifest} is cut short, or a log before ${log.name} is missing`)
      if (!log.isClosed && log !== this.#logs.at(-1)) throw new Damage(`${log.name} is cut short`)
      next = Math.max(next, log.lastSequence + 1)
    }
  }

  /** The manifest is newer than the listing, and may name a file that is too. */
  async #exists(name: string, names: Names): Promise<boolean> {
    return names.has(name) || (await this.#folder.sizeOf(name)) !== undefined
  }
}
