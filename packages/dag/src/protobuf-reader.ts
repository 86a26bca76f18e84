export const WIRE = { varint: 0, fixed64: 1, bytes: 2, groupStart: 3, groupEnd: 4, fixed32: 5 } as const
const MAX_FIELD = 2 ** 29 - 1

/** What comes before each value of a message. */
export const tagOf = (field: number, wireType: number): number => field * 8 + wireType

export class ProtobufError extends Error {}

/** Reads the wire format of protocol buffers, and accepts what Go's decoder accepts. Bytes are not copied. */
export class ProtobufReader {
  readonly #bytes: Uint8Array
  #at = 0
  /** The upper 32 bits of the last varint. */
  #high = 0

  constructor(bytes: Uint8Array) {
    this.#bytes = bytes
  }

  get hasMore(): boolean {
    return this.#at < this.#bytes.length
  }

  tag(): number {
    const tag = this.uint64()
    if (tag < tagOf(1, 0) || tag > tagOf(MAX_FIELD, 7))
      throw new ProtobufError('a protobuf field has no valid number')
    return tag
  }

  /** The lower 32 bits of a varint. `maxLastByte` is for its tenth byte, of which only one bit fits into 64. */
  uint32(maxLastByte = 1): number {
    let low = 0
    this.#high = 0
    for (let shift = 0; ; shift += 7) {
      const byte = this.#bytes[this.#advance(1)] as number
      if (shift === 63 && byte > maxLastByte)
        throw new ProtobufError('a protobuf number has more than 64 bits')
      const bits = byte & 0x7f
      if (shift < 32) low |= bits << shift
      if (shift >= 28) this.#high |= shift === 28 ? bits >> 4 : bits << (shift - 32)
      if (byte < 0x80) return low >>> 0
    }
  }

  /** Rounded above 2^53. */
  uint64(): number {
    return this.uint32() + (this.#high >>> 0) * 2 ** 32
  }

  /** Like `uint64`, but takes any ten bytes, and drops the bits past 64. */
  wrappingUint64(): number {
    return this.uint32(0x7f) + (this.#high >>> 0) * 2 ** 32
  }

  int64(): number {
    return this.uint32() + this.#high * 2 ** 32
  }

  fixed32(): number {
    return this.#take(4).reduceRight((value, byte) => value * 256 + byte, 0)
  }

  bytes(): Uint8Array {
    return this.#take(this.uint64())
  }

  /** Passes over the value of an unknown field. */
  skip(first: number): void {
    const groupEnds: number[] = []
    for (let tag = first; ; tag = this.tag()) {
      const wireType = tag % 8
      if (wireType === WIRE.varint) this.uint32()
      else if (wireType === WIRE.bytes) this.bytes()
      else if (wireType === WIRE.fixed32) this.#advance(4)
      else if (wireType === WIRE.fixed64) this.#advance(8)
      else if (wireType === WIRE.groupStart) groupEnds.push(tag - wireType + WIRE.groupEnd)
      else if (tag !== groupEnds.pop()) throw new ProtobufError('a protobuf field has no valid wire type')
      if (groupEnds.length === 0) return
    }
  }

  #take(length: number): Uint8Array {
    return this.#bytes.subarray(this.#advance(length), this.#at)
  }

  /** Gives the position that it starts from. */
  #advance(length: number): number {
    const from = this.#at
    if (from + length > this.#bytes.length) throw new ProtobufError('its protobuf is cut short')
    this.#at += length
    return from
  }
}
