import { join } from 'node:path'
import { Reader } from './encoding.js'
import { fragmentsOf } from './log-records.js'
import { isLog } from './manifest.js'
import { soundBlocksOf } from './table-blocks.js'

const PUT = 1
const BATCH_HEADER_BYTES = 12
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

/** In a table, a key is followed by the kind of write (1 byte) and its sequence number (7). */
async function* writesInTable(path: string): AsyncGenerator<StoredWrite[]> {
  for await (const entries of soundBlocksOf(path)) {
    yield entries.map(({ key, value }) => ({
      key: key.subarray(0, -8),
      sequence: Number(key.readBigUInt64LE(key.length - 8) >> 8n),
      value: key.at(-8) === PUT ? value : null,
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
      yield writesInBatch(Buffer.concat(parts))
      parts = undefined
    }
  }
}

/** A batch begins with the sequence number of its first write (8 bytes) and the count of its writes (4). */
function writesInBatch(batch: Buffer): StoredWrite[] {
  const reader = new Reader(batch.subarray(BATCH_HEADER_BYTES))
  const writes: StoredWrite[] = []
  while (!reader.done) {
    const sequence = Number(batch.readBigUInt64LE()) + writes.length
    const isPut = reader.byte() === PUT
    writes.push({
      sequence,
      key: reader.take(reader.varint()),
      value: isPut ? reader.take(reader.varint()) : null,
    })
  }
  return writes
}
