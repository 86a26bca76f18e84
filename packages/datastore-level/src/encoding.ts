import crc32c from 'crc-32/crc32c.js'
import { snappyUncompress, snappyUncompressor } from 'hysnappy'

/** The checksum that LevelDB stores, of bytes that come in parts. */
export class Checksum {
  #sum = 0

  add(bytes: Uint8Array): this {
    this.#sum = crc32c.buf(bytes, this.#sum)
    return this
  }

  get value(): number {
    return (((this.#sum >>> 15) | (this.#sum << 17)) + 0xa282ead8) >>> 0
  }
}

export function checksumOf(bytes: Uint8Array): number {
  return new Checksum().add(bytes).value
}

/** Reads LevelDB's numbers and byte strings in turn. */
export class Reader {
  readonly #bytes: Buffer
  #at = 0

  constructor(bytes: Buffer) {
    this.#bytes = bytes
  }

  get done(): boolean {
    return this.#at >= this.#bytes.length
  }

  byte(): number {
    return this.#bytes[this.#at++] ?? 0
  }

  varint(): number {
    for (let value = 0, scale = 1; ; scale *= 128) {
      const byte = this.byte()
      value += (byte % 128) * scale
      if (byte < 128) return value
    }
  }

  take(length: number): Buffer {
    this.#at += length
    return this.#bytes.subarray(this.#at - length, this.#at)
  }
}

/** At best, a copy of 3 bytes stands for 64. A header that claims more is refused before memory is taken for it. */
const MAX_SNAPPY_RATIO = 22
/** WebAssembly's memory never shrinks, so a larger block gets a decoder of its own, which is then collected. */
const MAX_SHARED_DECODER_BYTES = 4 * 1024 * 1024
let sharedDecoder: typeof snappyUncompress | undefined

/** Expands Snappy's raw format. `undefined` if the input is malformed. */
export function uncompress(packed: Buffer): Buffer | undefined {
  const length = new Reader(packed).varint()
  if (!(length <= packed.length * MAX_SNAPPY_RATIO)) return undefined
  sharedDecoder ??= snappyUncompressor()
  try {
    const output = (length > MAX_SHARED_DECODER_BYTES ? snappyUncompress : sharedDecoder)(packed, length)
    return Buffer.from(output.buffer, output.byteOffset, output.length)
  } catch (error) {
    // The decoder refuses input with a plain Error. A RangeError is a lack of memory, and must not pass for damage.
    if ((error as Error).name === 'Error') return undefined
    throw error
  }
}
