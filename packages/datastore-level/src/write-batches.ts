import { MalformedError, Reader } from './encoding.js'
import { DELETE, PUT } from './table-format.js'

const HEADER_BYTES = 12

export interface BatchWrite {
  /** One character for each byte. */
  key: string
  sequence: number
  /** A part of the batch, or `null` for a delete. */
  value: Buffer | null
}

/** A record of a log is a batch: the sequence number of its first write (8 bytes), their count (4), and the writes. */
export function* writesInBatch(batch: Buffer): Generator<BatchWrite> {
  const reader = new Reader(batch)
  reader.skip(HEADER_BYTES)
  const first = batch.readUInt32LE(4) * 2 ** 32 + batch.readUInt32LE(0)
  let count = 0
  for (; !reader.done; count++) {
    const kind = reader.byte()
    if (kind !== PUT && kind !== DELETE) throw new MalformedError(`a write is of the unknown kind ${kind}`)
    const key = reader.latin1(reader.varint())
    yield { key, sequence: first + count, value: kind === PUT ? reader.take(reader.varint()) : null }
  }
  if (count !== batch.readUInt32LE(8)) throw new MalformedError('a batch has the wrong number of writes')
}
