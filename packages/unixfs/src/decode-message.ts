// The UnixFS message in a dag-pb node's data, in every form that protobuf allows: fields in any order, unknown fields,
// sizes packed or not, and repeated fields, of which the last counts. The decoder of ipfs-unixfs reads only some.
import { ProtobufReader, tagOf, WIRE } from '@stowage/dag/internal'
import type { Mtime } from './metadata.js'

export interface Message {
  type?: number
  data?: Uint8Array
  blockSizes: number[]
  hashType?: number
  fanout?: number
  mode?: number
  mtime?: Mtime
}

const TYPE = tagOf(1, WIRE.varint)
const DATA = tagOf(2, WIRE.bytes)
const BLOCK_SIZE = tagOf(4, WIRE.varint)
const PACKED_BLOCK_SIZES = tagOf(4, WIRE.bytes)
const HASH_TYPE = tagOf(5, WIRE.varint)
const FANOUT = tagOf(6, WIRE.varint)
const MODE = tagOf(7, WIRE.varint)
const MTIME = tagOf(8, WIRE.bytes)
const SECONDS = tagOf(1, WIRE.varint)
const NANOSECONDS = tagOf(2, WIRE.fixed32)

export function decodeMessage(bytes: Uint8Array): Message {
  const message: Message = { blockSizes: [] }
  for (const reader = new ProtobufReader(bytes); reader.hasMore; ) {
    const tag = reader.tag()
    if (tag === TYPE) message.type = reader.uint32()
    else if (tag === DATA) message.data = reader.bytes()
    else if (tag === BLOCK_SIZE) message.blockSizes.push(reader.uint64())
    else if (tag === PACKED_BLOCK_SIZES)
      for (const packed = new ProtobufReader(reader.bytes()); packed.hasMore; )
        message.blockSizes.push(packed.uint64())
    else if (tag === HASH_TYPE) message.hashType = reader.uint64()
    else if (tag === FANOUT) message.fanout = reader.uint64()
    else if (tag === MODE) message.mode = reader.uint32()
    else if (tag === MTIME) message.mtime = decodeTime(reader.bytes(), message.mtime)
    else reader.skip(tag)
  }
  return message
}

/** A message that is repeated adds its fields to the earlier one. */
function decodeTime(bytes: Uint8Array, time: Mtime = { secs: 0, nsecs: 0 }): Mtime {
  for (const reader = new ProtobufReader(bytes); reader.hasMore; ) {
    const tag = reader.tag()
    if (tag === SECONDS) time.secs = reader.int64()
    else if (tag === NANOSECONDS) time.nsecs = reader.fixed32()
    else reader.skip(tag)
  }
  return time
}
