import { readdir, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { unlessMissing } from '@stowage/datastore-core/internal'
import { damaged } from './level-errors.js'
import { fragmentsOf, isAlteredLog } from './log-records.js'
import { currentManifest, isLog, isTable, numberOf, readManifest, tablesAmong } from './manifest.js'
import { refuseOtherStore } from './other-stores.js'
import { isSoundTable } from './table-blocks.js'

/**
 * Looks for the kinds of damage that LevelDB takes for a new or an older database. It would open without an
 * error, and then delete the files that hold the rest. What a crash leaves is not damage.
 *
 * Every log that is needed gets read, so this also rejects for one that cannot be, which LevelDB would drop.
 * Of the tables, the newest `tableBytes` are read, and the others only measured.
 */
export async function findDamage(
  path: string,
  tableBytes: number,
  signal?: AbortSignal,
): Promise<string | undefined> {
  await refuseOtherStore(path)
  // The files of an open database change under the reader, so a finding counts only when it is made twice in a row.
  for (let earlier: string | undefined; ; ) {
    const damage = await lookForDamage(path, tableBytes, signal)
    if (damage === undefined || damage === earlier) return damage
    earlier = damage
  }
}

async function lookForDamage(
  path: string,
  tableBytes: number,
  signal?: AbortSignal,
): Promise<string | undefined> {
  const names = await readdir(path)
  const [logs, tables] = [names.filter(isLog), names.filter(isTable)]
  if (!names.includes('CURRENT')) {
    // Making a database begins with manifest 0 or 1.
    const wasUsed =
      logs.length + tables.length > 0 || names.some((name) => /^MANIFEST-(?!0*[01]$)/.test(name))
    return wasUsed ? 'it has data files but no CURRENT' : undefined
  }

  const current = await currentManifest(path)
  const manifest = names.includes(current)
    ? await unlessMissing(readManifest(join(path, current)))
    : undefined
  if (manifest === undefined) return 'the manifest that CURRENT names is missing'
  const { log, nextFile } = manifest
  if (log === undefined || nextFile === undefined) return `${current} is cut short`

  // A log is deleted only after the manifest has named a later one. Log 0 stands for none yet.
  // Go breaks that rule for a while when it starts a new manifest, as it does at 64 MiB.
  const hasLog = logs.some((name) => numberOf(name) === log)
  if (!hasLog && (log > 0 || tables.some((name) => numberOf(name) >= nextFile))) {
    return `${current} is cut short, or the log that it names (number ${log}) is missing (if Kubo was killed while it had the database, run Kubo once first)`
  }
  for (const name of [current, ...logs.filter((name) => numberOf(name) >= log)]) {
    if (await unlessMissing(hasHole(join(path, name))))
      return `${name} has a damaged record before sound ones`
  }

  const present = new Set(tables.map(numberOf))
  for (const { number } of manifest.tables.values())
    if (!present.has(number)) return `the table number ${number} is missing`

  // A table that disappears from here on has been merged into new ones, and is no damage.
  let budget = tableBytes
  for (const { name, size } of tablesAmong(names, manifest)) {
    const reads = size <= budget
    if (reads) budget -= size
    if (await unlessMissing(isDamagedTable(join(path, name), size, reads, signal)))
      return `the table ${name} is cut short or altered`
  }
  return undefined
}

/** Whether every record of every log can be read, the last one too. */
export async function hasWholeLogs(path: string): Promise<boolean> {
  for (const name of (await readdir(path)).filter(isLog))
    if (await unlessMissing(isTorn(join(path, name)))) return false
  return true
}

/** Whether a log or the manifest has an altered record. LevelDB drops one that is the last, but a reader refuses it. */
export async function hasAlteredRecord(path: string): Promise<boolean> {
  const current = await unlessMissing(currentManifest(path))
  if (current === undefined) return false
  const { log = 0 } = await readManifest(join(path, current))
  const logs = (await readdir(path)).filter((name) => isLog(name) && numberOf(name) >= log)
  for (const name of [current, ...logs]) if (await isAlteredLog(join(path, name))) return true
  return false
}

async function isTorn(log: string): Promise<boolean> {
  for await (const fragments of fragmentsOf(log))
    if (fragments.some(({ data }) => data === undefined)) return true
  return false
}

/** A crash can tear only the last record, so one that begins after a torn one shows damage. */
async function hasHole(log: string): Promise<boolean> {
  let torn = false
  for await (const fragments of fragmentsOf(log)) {
    for (const { data, startsRecord } of fragments) {
      if (torn && data !== undefined && startsRecord) return true
      torn ||= data === undefined
    }
  }
  return false
}

async function isDamagedTable(
  path: string,
  size: number,
  reads: boolean,
  signal?: AbortSignal,
): Promise<boolean> {
  return reads ? !(await isSoundTable(path, size, signal)) : (await stat(path)).size < size
}

/** Rejects if LevelDB could lose data in opening this folder. */
export async function refuseDamaged(path: string, tableBytes: number): Promise<void> {
  const damage = await findDamage(path, tableBytes)
  if (damage !== undefined) throw damaged(path, damage)
}
