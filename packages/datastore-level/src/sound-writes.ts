import { join } from 'node:path'
import { unlessMalformed } from './encoding.js'
import { fragmentsOf } from './log-records.js'
import { isLog } from './manifest.js'
import { soundBlocksOf } from './table-blocks.js'
import { PUT } from './table-format.js'
import { writesInBatch } from './write-batches.js'

const [GROUP_WRITES, GROUP_BYTES] = [1000, 4 * 1024 * 1024]

/** A put, or a delete if `value` is `null`. Of the writes of one key, that with the highest `sequence` counts. */
export interface StoredWrite {
  key: Buffer
  sequence: number
  value: Buffer | null
}

/** Every write in these logs and tables that passes its checksum, in groups and in no order. */
export async function* soundWritesIn(folder: string, names: string[]): AsyncGenerator<StoredWrite[]> {
  let group: StoredWrite[] = []
  let bytes = 0
  for (const name of names) {
    for await (const writes of (isLog(name) ? writesInLog : writesInTable)(join(folder, name))) {
      for (const write of writes) {
        bytes += write.key.length + (write.value?.length ?? 0)
        if (group.push(write) < GROUP_WRITES && bytes < GROUP_BYTES) continue
        yield group
        group = []
        bytes = 0
      }
    }
  }
  yield group
}

async function* writesInTable(path: string): AsyncGenerator<StoredWrite[]> {
  for await (const { block, entries } of soundBlocksOf(path)) {
    yield entries.keys.map((key, at) => ({
      key: Buffer.from(key, 'latin1'),
      sequence: entries.sequences[at] as number,
      value:
        entries.kinds[at] === PUT ? block.subarray(entries.valueStarts[at], entries.valueEnds[at]) : null,
    }))
  }
}

/** A record is one batch, which is taken whole or not at all. */
async function* writesInLog(path: string): AsyncGenerator<StoredWrite[]> {
  let parts: Buffer[] | undefined
  for await (const fragments of fragmentsOf(path)) {
    for (const { data, startsRecord, endsRecord } of fragments) {
      if (startsRecord) parts = []
      if (data === undefined) parts = undefined
      else parts?.push(data)
      if (!endsRecord || parts === undefined) continue
      const batch = Buffer.concat(parts)
      const writes = unlessMalformed(() => [...writesInBatch(batch)]) ?? []
      yield writes.map((write) => ({ ...write, key: Buffer.from(write.key, 'latin1') }))
      parts = undefined
    }
  }
}
