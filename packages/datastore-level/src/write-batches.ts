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

/** For a kind of write that a format has added to LevelDB's: reads its fields, and gives the key if it deletes one. */
export type KindReader = (kind: number, reader: Reader) => string | undefined

export function unknownKind(kind: number): never {
  throw new MalformedError(`a write is of the unknown kind ${kind}`)
}

/** A record of a log is a batch: the sequence number of its first write (8 bytes), their count (4), and the writes. */
export function* writesInBatch(
  batch: Buffer,
  readOtherKind: KindReader = unknownKind,
): Generator<BatchWrite> {
  const reader = new Reader(batch)
  reader.skip(HEADER_BYTES)
  const first = batch.readUInt32LE(4) * 2 ** 32 + batch.readUInt32LE(0)
  let count = 0
  while (!reader.done) {
    const kind = reader.byte()
    const key = kind === PUT || kind === DELETE ? reader.latin1(reader.varint()) : readOtherKind(kind, reader)
    if (key === undefined) continue
    yield { key, sequence: first + count++, value: kind === PUT ? reader.take(reader.varint()) : null }
  }
  if (count !== batch.readUInt32LE(8)) throw new MalformedError('a batch has the wrong number of writes')
}
