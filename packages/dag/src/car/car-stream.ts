import { chunkReader, createDecoder } from '@ipld/car/decoder'
import { printable, withAdvice } from '@stowage/datastore-core/internal'
import { LimitExceededError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { type Content, piecesOf } from '../content.js'
import { InvalidCarError } from '../errors.js'
import { checkedCid } from '../parse-cid.js'

/** The decoder of @ipld/car, which by itself buffers any length that a file claims, and misses the cut end of a CARv2. */
export class CarStream {
  readonly #pieces: AsyncGenerator<Uint8Array>
  readonly #reader: ReturnType<typeof chunkReader>
  readonly #decoder: ReturnType<typeof createDecoder>
  /** An error that is not the decoder's. */
  #outside: unknown

  constructor(content: Content, maxBlockSize: number, signal: AbortSignal | undefined) {
    this.#pieces = piecesOf(content, signal)
    const reader = chunkReader(async () => {
      const { value } = await this.#pieces.next().catch((error) => this.#fail(error))
      // The reader keeps a piece while it asks for the next.
      return value === undefined ? null : new Uint8Array(value)
    })
    const tooLarge = (length: number): never =>
      this.#fail(
        withAdvice(
          new LimitExceededError(
            `The CAR has a block, header or gap of ${length} bytes, and the limit is ${maxBlockSize}.`,
          ),
          { kind: 'raiseBlockLimit', text: 'If it is a CAR at all, raise maxBlockSize.' },
        ),
      )
    const forwards = (length: number): number => {
      if (length >= 0) return length
      throw new Error('a length is negative')
    }
    this.#reader = reader
    this.#decoder = createDecoder({
      upTo: reader.upTo,
      exactly: async (length, seek) =>
        length > maxBlockSize ? tooLarge(length) : reader.exactly(forwards(length), seek),
      // The reader also buffers what it skips.
      seek: (length) => (length > maxBlockSize ? tooLarge(length) : reader.seek(forwards(length))),
      get pos() {
        return reader.pos
      },
    })
  }

  async roots(): Promise<CID[]> {
    return await this.#decoder
      .header()
      .then(({ roots }) => roots.map(checkedCid))
      .catch((error) => this.#explain(error))
  }

  async *blocks(): AsyncGenerator<{ cid: CID; bytes: Uint8Array }> {
    try {
      yield* this.#decoder.blocks()
      const header = await this.#decoder.header()
      if (header.version === 2 && this.#reader.pos < header.dataOffset + header.dataSize)
        throw new Error('its data ends early')
    } catch (error) {
      this.#explain(error)
    }
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.#decoder.header()])
    await this.#pieces.return(undefined)
  }

  #fail(error: unknown): never {
    this.#outside = error
    throw error
  }

  #explain(cause: unknown): never {
    if (cause === this.#outside) throw cause
    const reason = printable((cause as Error).message.slice(0, 200))
    throw new InvalidCarError(
      `The CAR is cut short or malformed near byte ${this.#reader.pos} (${reason}). Check that it is a CAR file, and a whole one.`,
      { cause },
    )
  }
}
