import { TimeSlice, throwIfAborted } from '@stowage/datastore-core/internal'
import type { CID } from 'multiformats/cid'
import type { Exchange } from './exchange.js'
import { allowFreeing, isFreeable } from './freeing.js'

/** Small parts are joined up to this size. Where memory is short, large ones are cut to it. */
export const CHUNK_BYTES = 64 * 1024
/** A client that takes longer over one chunk, in milliseconds, gains nothing from reading ahead. */
const PAUSE = 200

/** Some of a block's bytes. It names them, so that nothing but `HeldBlocks` keeps the block in memory. */
export interface BlockPart {
  cid: CID
  from: number
  to: number
  /** Whether the block has no links. The CIDs of a block's links are views of it, and outlast its part. */
  isLeaf?: boolean | undefined
}

export type Part = Uint8Array | BlockPart
export type Parts = AsyncGenerator<Part> | Generator<Part>

/** Turns parts into chunks of a good size. */
class Chunks {
  readonly #exchange: Exchange
  readonly #parts: Parts
  readonly #timeSlice = new TimeSlice()
  #unsent: Part | undefined
  #failure: { error: unknown } | undefined
  /** Whether no chunk follows the last one that was given. */
  isDone = false

  constructor(exchange: Exchange, parts: Parts) {
    this.#exchange = exchange
    this.#parts = parts
  }

  /** What comes before a failure is given first. */
  async next(): Promise<Uint8Array> {
    if (this.#failure !== undefined) throw this.#failure.error
    const pieces: Uint8Array[] = []
    let length = 0
    // A piece keeps its whole block in memory, however little of it is sent.
    let unusedBytes = 0
    try {
      while (length < CHUNK_BYTES && unusedBytes < CHUNK_BYTES) {
        if (this.#timeSlice.isDue) await this.#timeSlice.yieldIfDue()
        throwIfAborted(this.#exchange.request.signal)
        const part: Part | undefined = this.#unsent ?? (await this.#parts.next()).value
        this.#unsent = undefined
        this.isDone = part === undefined
        if (part === undefined) break
        if (ArrayBuffer.isView(part)) {
          length += part.length
          pieces.push(part)
          continue
        }
        if (part.from === part.to) continue
        const { held, budget } = this.#exchange
        const block = await held.get(part.cid)
        const mayBeFreed = isFreeable(block)
        // A chunk that is a view keeps its whole block in memory until the client has taken it.
        if (part.to - part.from >= CHUNK_BYTES && budget.hasRoom && (part.isLeaf || !mayBeFreed)) {
          if (length === 0) {
            held.handOver(part.cid, block.length)
            return block.subarray(part.from, part.to)
          }
          this.#unsent = part
          break
        }
        const to = Math.min(part.to, part.from + CHUNK_BYTES)
        if (to < part.to) this.#unsent = { ...part, from: to }
        length += to - part.from
        unusedBytes += block.length - (to - part.from)
        const piece = block.subarray(part.from, to)
        pieces.push(mayBeFreed ? new Uint8Array(piece) : piece)
        if (part.isLeaf) held.noteUnused(part.cid)
      }
    } catch (error) {
      if (length === 0) throw error
      this.#failure = { error }
    }
    const [first] = pieces
    // A small view of a large block would keep all of it in memory.
    const chunk =
      first?.length === length && first.buffer.byteLength === length ? first : joined(pieces, length)
    if (this.#exchange.settings.freesBlocks) allowFreeing(chunk)
    return chunk
  }

  async close(): Promise<void> {
    this.#exchange.held.close()
    await this.#parts.return(undefined)
  }
}

function joined(pieces: Uint8Array[], length: number): Uint8Array {
  const bytes = new Uint8Array(length)
  let at = 0
  for (const piece of pieces) {
    bytes.set(piece, at)
    at += piece.length
  }
  return bytes
}

/**
 * A body that does its work as it is read. Its first chunk is made at once, so that a failure there can still have a
 * status. A later one breaks off the stream.
 */
export async function bodyOf(
  exchange: Exchange,
  parts: Parts,
): Promise<Uint8Array | ReadableStream<Uint8Array>> {
  const chunks = new Chunks(exchange, parts)
  let first: Uint8Array | undefined = await chunks.next()
  if (chunks.isDone) return first
  exchange.isStreaming = true
  exchange.held.noteActive()
  const { signal } = exchange.request
  let isCancelled = false
  let givenAt = performance.now()
  const close = (): Promise<void> => {
    signal.removeEventListener('abort', close)
    return chunks.close()
  }
  signal.addEventListener('abort', close)

  async function pull(controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> {
    exchange.held.noteActive()
    if (first === undefined) exchange.held.noteTaken()
    if (performance.now() - givenAt > PAUSE) exchange.held.notePause()
    try {
      const chunk = first ?? (await chunks.next())
      first = undefined
      // An abort ends the parts early, and that is not the end of the body.
      throwIfAborted(signal)
      if (isCancelled) return
      if (chunk.length > 0) controller.enqueue(chunk)
      givenAt = performance.now()
      if (!chunks.isDone) return
      controller.close()
    } catch (error) {
      if (!isCancelled) exchange.report(error)
      controller.error(error)
    }
    await close()
  }

  function cancel(): Promise<void> {
    isCancelled = true
    return close()
  }
  return new ReadableStream({ pull, cancel }, { highWaterMark: 0 })
}
