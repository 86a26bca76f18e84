import { quote } from '@stowage/datastore-core/internal'
import {
  applyEdit,
  fileNumber,
  fragmentsIn,
  isLog,
  type Manifest,
  numberOf,
  wasAltered,
  writesInBatch,
} from '@stowage/datastore-level/internal'
import type { Engine, Run, Version } from '../frame/engine.js'
import { Damage, Unsupported } from '../frame/findings.js'
import type { Folder } from '../frame/folder.js'
import { Memtable } from '../frame/memtable.js'
import { type Framing, RecordLog } from '../frame/record-log.js'
import { currentManifest, manifestNumber } from './current-manifest.js'
import { LevelDbTable } from './leveldb-table.js'

const ZEROED_HEADER = Buffer.alloc(7)
const FRAMING: Framing = {
  fragmentsIn,
  wasAltered,
  // A power cut can leave megabytes of zeros, which each call would otherwise search for records.
  unwrittenAt: (block, at) =>
    ZEROED_HEADER.equals(block.subarray(at, at + ZEROED_HEADER.length)) ? ZEROED_HEADER : undefined,
}
const BYTEWISE = 'leveldb.BytewiseComparator'

type Names = ReadonlySet<string>
/** `first` and `last` are the sequence numbers of its writes, once it has any. */
type Log = { records: RecordLog; memtable: Memtable; first?: number; last?: number }

export class LevelDbEngine implements Engine {
  readonly #folder: Folder
  /** The listing for which the manifest was chosen. */
  #names: Names | undefined
  /** LevelDB makes a manifest before it has CURRENT name it. So CURRENT can then change in the same listing. */
  #hasOtherManifests = false
  #edits: RecordLog | undefined
  #manifest: Manifest = { tables: new Map() }
  /** Each is `undefined` while it has to be worked out anew. */
  #runs: Run[] | undefined
  #logNames: string[] | undefined
  #logs: Log[] = []

  constructor(folder: Folder) {
    this.#folder = folder
  }

  /**
   * The order matters: the folder, then the manifest, then the logs. A log is deleted only after the manifest has
   * its table, so a write whose log is not in the listing is in the manifest that is read after it.
   */
  async current(): Promise<Version> {
    const names = await this.#folder.list()
    const manifestName = await this.#readManifest(names)
    this.#runs ??= await this.#runsOf(names)
    this.#logNames ??= await this.#neededLogs(names, manifestName)
    this.#logs = this.#logNames.map(
      (name) =>
        this.#logs.find(({ records }) => records.name === name) ?? {
          records: new RecordLog(this.#folder, name, FRAMING),
          memtable: new Memtable(),
        },
    )
    for (const log of this.#logs) await replay(log)
    checkContinuity(this.#logs, this.#manifest)
    return { memtables: this.#logs.map(({ memtable }) => memtable), runs: this.#runs }
  }

  async #readManifest(names: Names): Promise<string> {
    if (names !== this.#names || this.#hasOtherManifests) {
      const name = await currentManifest(this.#folder, names)
      if (name !== this.#edits?.name) {
        this.#edits = new RecordLog(this.#folder, name, FRAMING)
        this.#manifest = { tables: new Map() }
      }
      if (names !== this.#names) this.#runs = this.#logNames = undefined
      this.#names = names
      this.#hasOtherManifests = [...names].some((other) => other.startsWith('MANIFEST-') && other !== name)
    }
    const edits = this.#edits as RecordLog
    await edits.readNew(({ bytes }) => {
      this.#runs = this.#logNames = undefined
      applyEdit(bytes, this.#manifest)
    })
    const { comparator = BYTEWISE, unknownTag, log, nextFile } = this.#manifest
    if (comparator !== BYTEWISE) throw new Unsupported(`the comparator ${quote(comparator)}`)
    if (unknownTag !== undefined) throw new Unsupported(`the tag ${unknownTag} in its manifest`)
    if (log === undefined || nextFile === undefined) throw new Damage(`${edits.name} is cut short`)
    return edits.name
  }

  /** The tables of level 0 overlap, so each is a run. Every other level is one. */
  async #runsOf(names: Names): Promise<Run[]> {
    const runs = new Map<number, Run>()
    for (const listed of this.#manifest.tables.values()) {
      const stem = fileNumber(listed.number)
      const name = names.has(`${stem}.sst`) && !names.has(`${stem}.ldb`) ? `${stem}.sst` : `${stem}.ldb`
      if (!(await this.#exists(name, names))) throw new Damage(`the table ${name} is missing`)
      const id = listed.level === 0 ? -listed.number : listed.level
      const run = runs.get(id) ?? []
      run.push(new LevelDbTable(this.#folder, name, listed))
      runs.set(id, run)
    }
    return [...runs.values()].map((run) =>
      run.sort((a, b) => compare(a.smallest, b.smallest) || compare(a.largest, b.largest)),
    )
  }

  /** From the oldest to the newest. */
  async #neededLogs(names: Names, manifestName: string): Promise<string[]> {
    const { log = 0, previousLog, nextFile = 0 } = this.#manifest
    const logs = [...names]
      .filter((name) => isLog(name) && (numberOf(name) >= log || numberOf(name) === previousLog))
      .sort((a, b) => numberOf(a) - numberOf(b))
    // A new database names log 0, which stands for none. When goleveldb starts a new manifest with a flush, as it
    // does at 64 MiB, it names the log that was flushed. The next log is then older than the manifest.
    const isExplained =
      log === 0
        ? ![...names].some((name) => /\.(ldb|sst)$/.test(name) && numberOf(name) >= nextFile)
        : logs.some((name) => numberOf(name) > log && numberOf(name) < manifestNumber(manifestName))
    if (isExplained || (await this.#exists(`${fileNumber(log)}.log`, names))) return logs
    throw new Damage(`${manifestName} is cut short, or the log that it names (number ${log}) is missing`)
  }

  /** The manifest is newer than the listing, and may name a file that is too. */
  async #exists(name: string, names: Names): Promise<boolean> {
    return names.has(name) || (await this.#folder.sizeOf(name)) !== undefined
  }
}

async function replay(log: Log): Promise<void> {
  const { records, memtable } = log
  await records.readNew(({ bytes, pointerTo }) => {
    for (const { key, sequence, value } of writesInBatch(bytes)) {
      memtable.set(key, sequence, value && memtable.keep(value, () => pointerTo(value)))
      log.first ??= sequence
      log.last = sequence
    }
  })
}

/** A log that has lost its end looks whole, or torn by a crash. But the next one then begins with too high a number. */
function checkContinuity(logs: Log[], { lastSequence = 0 }: Manifest): void {
  let reached = lastSequence
  for (const [at, { first = 0, last = 0 }] of logs.entries()) {
    if (at > 0 && first > reached + 1) throw new Damage(`${logs[at - 1]?.records.name} is cut short`)
    reached = Math.max(reached, last)
  }
}

function compare(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0
}
