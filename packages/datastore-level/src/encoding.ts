import crc32c from 'crc-32/crc32c.js'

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

/** Expands Snappy's raw format. The input has passed its checksum, so it is well-formed. */
export function uncompress(packed: Buffer): Buffer {
  const reader = new Reader(packed)
  const output = Buffer.alloc(reader.varint())
  const number = (width: number): number => reader.take(width).readUIntLE(0, width)
  for (let at = 0; !reader.done; ) {
    const tag = reader.byte()
    const [kind, rest] = [tag & 3, tag >> 2]
    if (kind === 0) {
      at += reader.take(1 + (rest < 60 ? rest : number(rest - 59))).copy(output, at)
      continue
    }
    const distance = kind === 1 ? (rest >> 3) * 256 + reader.byte() : number(kind === 2 ? 2 : 4)
    // Byte by byte, because a copy may overlap its own output.
    for (const end = at + (kind === 1 ? 4 + (rest & 7) : 1 + rest); at < end; at++)
      output[at] = output[at - distance] as number
  }
  return output
}
