import { snappyUncompress, snappyUncompressor } from 'hysnappy'
import { crc32c } from './crc32c.js'

/** The checksum that LevelDB stores, of bytes that come in parts. */
export class Checksum {
  #sum = 0

  add(bytes: Uint8Array): this {
    this.#sum = crc32c(bytes, this.#sum)
    return this
  }

  /** The plain CRC32C. */
  get unmasked(): number {
    return this.#sum >>> 0
  }

  get value(): number {
    return (((this.#sum >>> 15) | (this.#sum << 17)) + 0xa282ead8) >>> 0
  }
}

export function checksumOf(bytes: Uint8Array): number {
  return new Checksum().add(bytes).value
}

/** Bytes that do not have the form that their format gives them. */
export class MalformedError extends Error {}

/** The result of some parsing, or `undefined` if its input is malformed. */
export function unlessMalformed<T>(parse: () => T): T | undefined {
  try {
    return parse()
  } catch (error) {
    if (error instanceof MalformedError) return undefined
    throw error
  }
}

/** Reads LevelDB's numbers and byte strings in turn. Throws `MalformedError` for any that passes the end. */
export class Reader {
  readonly #bytes: Buffer
  readonly #end: number
  #at: number

  constructor(bytes: Buffer, start = 0, end = bytes.length) {
    this.#bytes = bytes
    this.#at = start
    this.#end = end
  }

  get at(): number {
    return this.#at
  }

  get done(): boolean {
    return this.#at >= this.#end
  }

  byte(): number {
    return this.#bytes[this.skip(1)] as number
  }

  /** Exact up to 2^53. */
  varint(): number {
    for (let value = 0, scale = 1; scale <= 2 ** 63; scale *= 128) {
      const byte = this.byte()
      value += (byte & 127) * scale
      if (byte < 128) return value
    }
    throw new MalformedError('a number is too long')
  }

  take(length: number): Buffer {
    return this.#bytes.subarray(this.skip(length), this.#at)
  }

  /** As `take`, with one character for each byte. Such strings sort as their bytes do. */
  latin1(length: number): string {
    return this.#bytes.toString('latin1', this.skip(length), this.#at)
  }

  /** Returns the position of the first byte that it has passed. */
  skip(length: number): number {
    const start = this.#at
    if (!(length >= 0 && start + length <= this.#end)) throw new MalformedError('a field is cut short')
    this.#at += length
    return start
  }
}

/** At best, a copy of 3 bytes stands for 64. A header that claims more is refused before memory is taken for it. */
const MAX_SNAPPY_RATIO = 22
/** WebAssembly's memory never shrinks, so a larger block gets a decoder of its own, which is then collected. */
const MAX_SHARED_DECODER_BYTES = 4 * 1024 * 1024
let sharedDecoder: typeof snappyUncompress | undefined

/** Expands Snappy's raw format. `undefined` if the input is malformed. */
export function uncompress(packed: Buffer): Buffer | undefined {
  const length = unlessMalformed(() => new Reader(packed).varint())
  if (length === undefined || length > packed.length * MAX_SNAPPY_RATIO) return undefined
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
