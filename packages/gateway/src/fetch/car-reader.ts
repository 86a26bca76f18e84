import { CarStream } from '@stowage/dag/internal'
import { binaryText, formatBytes, hasCode } from '@stowage/datastore-core/internal'
import { equals } from 'multiformats/bytes'
import type { CID } from 'multiformats/cid'
import { SECTION_BYTES } from './dag-table.js'
import { type Exchange, SourceFault } from './exchange.js'
import type { LocalBlocks } from './local-blocks.js'
import type { Source } from './source.js'
import type { WantedBlocks } from './wanted-blocks.js'

/** The memory for blocks that come before any link to them. Each also takes some for its key. */
const MAX_EARLY_BYTES = 16 * 1024 * 1024
const KEY_BYTES = 256
/** By how much the repeated blocks of a CAR may outweigh the new ones, beyond those that were expected. */
const MAX_EXCESS_BYTES = 1024 * 1024

export const wrongHash = (): SourceFault => new SourceFault('wrong', 'sent a block with the wrong hash')
export const tooLarge = (limit: number): SourceFault =>
  new SourceFault('wrong', `sent a block of more than ${formatBytes(limit)}`)

/** Takes the wanted blocks of one CAR, in whatever order they come. */
export class CarReader {
  /** How many wanted blocks it has taken. */
  taken = 0

  readonly #wanted: WantedBlocks
  readonly #local: LocalBlocks
  readonly #source: Source
  readonly #early = new Map<string, Uint8Array>()
  #earlyBytes = 0
  /** The bytes that the CAR has yet to spend on blocks that are known to be present. */
  #expectedBytes: number
  #excessBytes = 0
  /** Whether the repo had a block that was not known to be there, as when a DAG is a new version of another. */
  #overlaps = false

  constructor(wanted: WantedBlocks, local: LocalBlocks, source: Source, root: number) {
    this.#wanted = wanted
    this.#local = local
    this.#source = source
    this.#expectedBytes = wanted.table.presentBytesOf(root)
  }

  /** A CAR that ends well may still be incomplete. Only the table tells what is missing. */
  async read(exchange: Exchange, maxBlockSize: number): Promise<void> {
    const { table } = this.#wanted
    for await (const { cid, bytes } of blocksOf(exchange, maxBlockSize)) {
      const entry = table.entryOf(cid)
      const size = bytes.length + SECTION_BYTES
      exchange.countsBytes = entry !== undefined && (table.isWanted(entry) || this.#expectedBytes > 0)
      if (entry === undefined) this.#putAside(cid, bytes)
      else if (table.isWanted(entry)) {
        await this.#take(entry, bytes)
        // An expected repeat is progress only by its bytes, or a trickle of tiny ones could last for days.
        exchange.noteProgress()
      } else if (this.#expectedBytes > 0) this.#expectedBytes -= size
      else this.#excessBytes += size

      if (table.wanted === 0) return
      if (this.#excessBytes <= MAX_EXCESS_BYTES) continue
      if (this.#overlaps) return
      throw new SourceFault('wrong', 'kept sending blocks that were there already')
    }
  }

  /** Takes a block, and then each early one that it leads to. The link's CID counts, whatever codec the CAR gives. */
  async #take(first: number, firstBytes: Uint8Array): Promise<void> {
    const { table } = this.#wanted
    const due = [{ entry: first, bytes: firstBytes }]
    for (const { entry, bytes } of due) {
      const cid = table.cidOf(entry)
      if (!(await this.#local.formats.check(cid, bytes))) throw wrongHash()
      // Another request may have brought it meanwhile.
      if (!table.isWanted(entry)) continue
      for (const link of this.#wanted.accept(entry, cid, bytes)) {
        const early = this.#early.size === 0 ? undefined : this.#takeEarly(link)
        if (early !== undefined) due.push({ entry: table.entryOf(link) as number, bytes: early })
      }
      const size = bytes.length + SECTION_BYTES
      this.taken++
      this.#excessBytes -= size
      this.#source.noteBlock('car')
      await this.#local.keep(cid, bytes, this.#source.url, () => {
        this.#excessBytes += 2 * size
        this.#overlaps = true
      })
    }
  }

  /** A block that comes twice counts twice, so that no stream of them is endless. */
  #putAside(cid: CID, bytes: Uint8Array): void {
    this.#earlyBytes += cid.bytes.length + bytes.length + KEY_BYTES
    if (this.#earlyBytes > MAX_EARLY_BYTES)
      throw new SourceFault('wrong', 'sent blocks that nothing links to')
    // A copy, since the bytes lie in a larger buffer.
    this.#early.set(binaryText(cid.multihash.bytes), bytes.slice())
  }

  #takeEarly(cid: CID): Uint8Array | undefined {
    const key = binaryText(cid.multihash.bytes)
    const bytes = this.#early.get(key)
    if (this.#early.delete(key)) this.#earlyBytes -= cid.bytes.length + (bytes?.length ?? 0) + KEY_BYTES
    return bytes
  }
}

/** One block of a CAR, checked. The others are dropped. */
export async function findInCar(
  exchange: Exchange,
  wanted: CID,
  { formats }: LocalBlocks,
  maxBlockSize: number,
): Promise<Uint8Array> {
  let dropped = 0
  for await (const { cid, bytes } of blocksOf(exchange, maxBlockSize)) {
    if (equals(cid.multihash.bytes, wanted.multihash.bytes)) {
      if (await formats.check(wanted, bytes)) return bytes.slice()
      throw wrongHash()
    }
    dropped += bytes.length + KEY_BYTES
    if (dropped > MAX_EARLY_BYTES) break
  }
  throw new SourceFault('wrong', 'sent a CAR without a block of the path')
}

/** The header's roots mean nothing in a gateway's CAR. Kubo ends one with malformed bytes at a block that it lacks. */
async function* blocksOf(
  exchange: Exchange,
  maxBlockSize: number,
): AsyncGenerator<{ cid: CID; bytes: Uint8Array }> {
  const car = new CarStream(exchange.body(), maxBlockSize, undefined)
  try {
    yield* car.blocks()
  } catch (error) {
    if (hasCode(error, 'ERR_LIMIT_EXCEEDED')) throw tooLarge(maxBlockSize)
    throw hasCode(error, 'ERR_INVALID_CAR') ? new SourceFault('cut', 'broke off a CAR') : error
  } finally {
    await car.close()
  }
}
