import { type BlockFormats, type BlockSource, DamagedBlockError } from '@stowage/dag'
import { isInline } from '@stowage/dag/internal'
import type { CID } from 'multiformats/cid'
import { allowFreeing } from './freeing.js'
import type { Settings } from './options.js'
import type { ReadGate } from './read-gate.js'
import { Refusal } from './refusal.js'

/** A block that is absent or not kept. */
export class MissingBlock extends Refusal {
  constructor(cid: CID) {
    super(404, `This gateway does not have the block ${cid}.`)
  }
}

/** The one way by which a request reads blocks. Each is checked against its hash, and must be one that is served. */
export class ServedBlocks implements BlockSource {
  readonly hashOnRead = true
  readonly formats: BlockFormats
  readonly #settings: Settings
  readonly #reads: ReadGate
  readonly #options: { signal: AbortSignal }

  constructor(settings: Settings, reads: ReadGate, signal: AbortSignal) {
    this.formats = settings.blocks.formats
    this.#settings = settings
    this.#reads = reads
    this.#options = { signal }
  }

  async get(cid: CID): Promise<Uint8Array> {
    const { blocks, isKept } = this.#settings
    if (isKept !== undefined && !(await this.has(cid))) throw new MissingBlock(cid)
    const bytes = await this.#reads.run(() => blocks.find(cid, this.#options))
    if (bytes === undefined) throw new MissingBlock(cid)
    if (this.#settings.freesBlocks) allowFreeing(bytes)
    if (blocks.hashOnRead || (await this.formats.check(cid, bytes))) return bytes
    throw new DamagedBlockError(
      `Block ${cid} in ${blocks.label} is damaged: its bytes have another hash. Put it again to repair it.`,
    )
  }

  /** Absence is looked for first, because it costs less to learn than that no pin keeps a block. */
  async has(cid: CID): Promise<boolean> {
    const { blocks, isKept } = this.#settings
    if (isInline(cid)) return true
    return (await blocks.has(cid, this.#options)) && ((await isKept?.(cid, this.#options.signal)) ?? true)
  }
}
