import { throwIfAborted } from '@stowage/datastore-core/internal'
import type { Blocks } from '../frame/blocks.js'
import type { Engine, Run, Table, Version } from '../frame/engine.js'
import { Damage, parsing, Unsupported } from '../frame/findings.js'
import { type Folder, noDatabase } from '../frame/folder.js'
import { finderIn } from '../frame/lookup.js'
import { merge } from '../frame/merge.js'
import { loadTable } from './badger-table.js'
import { type ListedTable, MANIFEST, tablesIn } from './manifest.js'
import { Replay } from './replay.js'
import { type Place, placeIn, ValueLog } from './value-log.js'

/** Each flush stores under this key how far into the value log the tables reach. */
const HEAD = '!badger!head'
/** A million tables and the deletions that badger lets pile up would take less. */
const MAX_MANIFEST_BYTES = 1024 * 1024 * 1024

export class BadgerEngine implements Engine {
  readonly #folder: Folder
  readonly #log: ValueLog
  /** By number and checksum. They stay when a call fails, so that the next verifies only the others. */
  readonly #tables = new Map<string, Table | undefined>()
  #state: { manifestStamp: string; runs: Run[]; replay: Replay } | undefined

  constructor(folder: Folder) {
    this.#folder = folder
    this.#log = new ValueLog(folder)
  }

  /**
   * The order matters: the folder, then the manifest, then the log. GC deletes a file of the log only after the
   * manifest has a head beyond it, and the moved values are in the log before that file goes.
   */
  async current(blocks: Blocks): Promise<Version> {
    const names = await this.#folder.list()
    this.#log.update(names)
    if (!names.has(MANIFEST) && this.#log.newest === -1) throw noDatabase()
    const { size, stamp } = await this.#folder.stampOf(MANIFEST)
    if (stamp !== this.#state?.manifestStamp) {
      const runs = await this.#runsOf(await this.#readManifest(size))
      const head = await headOf(runs, blocks)
      const last = this.#state?.replay
      const isSame = last !== undefined && last.head?.file === head?.file && last.head?.end === head?.end
      this.#state = { manifestStamp: stamp, runs, replay: isSame ? last : new Replay(this.#log, head) }
    }
    const { runs, replay } = this.#state
    await replay.readNew()
    return { memtables: [replay.memtable], runs }
  }

  /** Verifies the whole value log, and that it has the value of every key. */
  async check(signal: AbortSignal | undefined, version: Version, blocks: Blocks): Promise<void> {
    await this.#log.check(signal)
    const find = finderIn(version, blocks)
    const keys = { start: '/', end: '0', descending: false }
    for await (const { values } of merge(version, blocks, keys, { keysOnly: false })) {
      throwIfAborted(signal)
      for (const value of values) if ('read' in value && !this.#log.isChecked(value)) await value.read(find)
    }
  }

  /** Badger appends to the manifest, and now and then renames a shorter one over it. */
  async #readManifest(size: number): Promise<ListedTable[]> {
    if (size > MAX_MANIFEST_BYTES) throw new Unsupported('a manifest of more than 1 GiB')
    await this.#folder.forget(MANIFEST)
    const manifest = await this.#folder.readUpTo(MANIFEST, 0, size + 1)
    if (manifest.length !== size) throw new Damage(`${MANIFEST} does not have its size of ${size} bytes`)
    return tablesIn(manifest)
  }

  /**
   * The tables of level 0 overlap, so each is a run. Every other level is one. Newer runs come first, because a value
   * that is moved again keeps its key and its version.
   */
  async #runsOf(listed: ListedTable[]): Promise<Run[]> {
    const byId = new Map(listed.map((table) => [`${table.id}/${table.sha256}`, table]))
    for (const id of this.#tables.keys()) if (!byId.has(id)) this.#tables.delete(id)
    const runs = new Map<number, Run>()
    for (const [id, entry] of byId) {
      if (!this.#tables.has(id)) this.#tables.set(id, await loadTable(this.#folder, this.#log, entry))
      const table = this.#tables.get(id)
      if (table === undefined) continue
      const rank = entry.level === 0 ? -entry.id : entry.level
      const run = runs.get(rank) ?? []
      run.push(table)
      runs.set(rank, run)
    }
    return [...runs].sort(([a], [b]) => a - b).map(([, run]) => inOrder(run))
  }
}

function inOrder(run: Run): Run {
  run.sort((a, b) => (a.smallest < b.smallest || a.largest < b.largest ? -1 : 1))
  for (const [at, table] of run.entries()) {
    const next = run[at + 1]
    if (next !== undefined && next.smallest < table.largest)
      throw new Damage(`the tables ${table.name} and ${next.name} overlap`)
  }
  return run
}

async function headOf(runs: Run[], blocks: Blocks): Promise<Place | undefined> {
  const find = finderIn({ memtables: [], runs }, blocks)
  const head = (await find(HEAD))?.value
  if (head === undefined) return undefined
  if (head === null) throw new Damage(`the key ${HEAD} is deleted`)
  const bytes = head instanceof Uint8Array ? head : await head.read(find)
  return parsing(HEAD, 0, () => placeIn(bytes))
}
