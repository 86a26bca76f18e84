import type { BlockFormats } from '@stowage/dag'
import { joinPieces } from '@stowage/dag/internal'
import type { CID } from 'multiformats/cid'
import { tooLarge, wrongHash } from './car-reader.js'
import type { SourceReport } from './errors.js'
import type { Exchange } from './exchange.js'
import type { Address, Settings } from './options.js'
import { Source } from './source.js'

/** For one block at one source, while the connection fails. */
const MAX_TRIES = 3

/** The sources of one call. One that does not give what it is asked for goes to the end. */
export class SourceQueue {
  /** In the order in which they were given. */
  readonly all: readonly Source[]
  readonly #queue: Source[]

  constructor(addresses: Address[]) {
    this.all = addresses.map((address) => new Source(address))
    this.#queue = [...this.all]
  }

  reports(): SourceReport[] {
    return this.all.map((source) => source.report())
  }

  /** Asks the sources in turn for one block, and checks it. `undefined` if none gives it. */
  async block(
    cid: CID,
    formats: BlockFormats,
    settings: Settings,
  ): Promise<{ bytes: Uint8Array; source: Source } | undefined> {
    const refusal = formats.refusalOf(cid)
    if (refusal !== undefined) throw refusal
    const tries = new Map<Source, number>()
    const triesOf = (source: Source): number => tries.get(source) ?? 0
    for (;;) {
      const source = this.next((source) => triesOf(source) < MAX_TRIES)
      if (source === undefined) return undefined
      let bytes: Uint8Array | undefined
      const fault = await source.request({ root: cid }, 'raw', settings, async (exchange) => {
        bytes = await joinPieces(upTo(settings.maxBlockSize, exchange))
        if (!(await formats.check(cid, bytes))) throw wrongHash()
      })
      if (fault === undefined) {
        source.noteBlock('raw')
        return { bytes: bytes as Uint8Array, source }
      }
      this.putLast(source)
      if (fault.kind !== 'busy') tries.set(source, fault.kind === 'cut' ? triesOf(source) + 1 : MAX_TRIES)
    }
  }

  /** The first that suits and is not paused, or else the one whose pause ends first. */
  next(suits: (source: Source) => boolean): Source | undefined {
    const now = performance.now()
    const waitOf = (source: Source): number => Math.max(0, source.pausedUntil - now)
    return this.#queue
      .filter((source) => !source.isGivenUp && suits(source))
      .sort((a, b) => waitOf(a) - waitOf(b))[0]
  }

  putLast(source: Source): void {
    this.#queue.push(...this.#queue.splice(this.#queue.indexOf(source), 1))
  }
}

async function* upTo(limit: number, exchange: Exchange): AsyncGenerator<Uint8Array> {
  let length = 0
  for await (const piece of exchange.body()) {
    length += piece.length
    if (length > limit) throw tooLarge(limit)
    yield piece
  }
}
