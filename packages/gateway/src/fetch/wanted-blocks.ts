import { BrokenDagError } from '@stowage/dag'
import { isInline, rootAt, type Step, type WalkItem, walk } from '@stowage/dag/internal'
import { onEach } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { DagTable, NO_PARENT, STATE } from './dag-table.js'
import type { LocalBlocks } from './local-blocks.js'

const ROOTS_PER_PAGE = 256

/** Decides what is wanted: the roots, and the links of each block that has been checked against its hash. */
export class WantedBlocks {
  readonly table = new DagTable()
  /** For the first block that no source can help with: its codec fails, or its CID cannot be checked. */
  broken: BrokenDagError | undefined

  readonly #local: LocalBlocks
  /** The entries before this one have been looked for in the repo, or have arrived. */
  #surveyed = 0
  #missing: number[] = []

  constructor(local: LocalBlocks) {
    this.#local = local
  }

  addRoot(cid: CID): void {
    if (this.table.entryOf(cid) === undefined || !this.#local.formats.isLeaf(cid))
      this.#link([cid], NO_PARENT)
  }

  /** For a block that has arrived, and has been checked. Gives the CIDs that are wanted because of it. */
  accept(entry: number, cid: CID, bytes: Uint8Array): CID[] {
    this.table.markPresent(entry, bytes.length)
    try {
      return this.#link(this.#local.formats.linksOf(cid, bytes), entry)
    } catch (cause) {
      this.#noteBroken(entry, cause)
      return []
    }
  }

  /** Follows all new links through the blocks that the repo has, and resolves to the entries that are missing. */
  async survey({ signal }: AbortOptions): Promise<number[]> {
    const { table } = this
    const local = this.#local
    const entryOf = (cid: CID): number => table.entryOf(cid) as number
    const isNew = (cid: CID): boolean => {
      if (table.stateOf(entryOf(cid)) !== STATE.linked) return false
      table.mark(entryOf(cid), STATE.missing)
      return true
    }
    const checkLeaf = async (leaf: Step): Promise<void> => {
      leaf.size = await local.sizeOf(leaf.cid)
      if (leaf.size === undefined) leaf.fault = { problem: 'missing' }
    }
    const onLinks = (cid: CID, links: readonly CID[]): unknown => this.#link(links, entryOf(cid))
    const checkLeaves = (leaves: Step[]): Promise<unknown> => onEach(leaves, checkLeaf)
    for await (const steps of walk(local, this.#unsurveyed(), {
      signal,
      visits: { isNew },
      checkLeaves,
      onLinks,
    })) {
      for (const { cid, fault, size = 0 } of steps) {
        if (fault === undefined) table.markPresent(entryOf(cid), size)
        else if (fault.problem === 'undecodable') this.#noteBroken(entryOf(cid), fault.cause)
        else this.#missing.push(entryOf(cid))
      }
    }
    this.#missing = this.#missing.filter((entry) => table.stateOf(entry) === STATE.missing)
    return this.#missing
  }

  /** Also yields the entries that are added while it runs. */
  *#unsurveyed(): Generator<WalkItem[]> {
    while (this.#surveyed < this.table.size) {
      const page: WalkItem[] = []
      for (; this.#surveyed < this.table.size && page.length < ROOTS_PER_PAGE; this.#surveyed++)
        if (this.table.stateOf(this.#surveyed) === STATE.linked)
          page.push(rootAt(this.table.cidOf(this.#surveyed)))
      yield page.reverse()
    }
  }

  /** No CAR has identity blocks, so their links are wanted at once. A CID's size limit bounds how deep they nest. */
  #link(links: readonly CID[], parent: number): CID[] {
    return links.flatMap((cid) => {
      const entry = this.table.add(cid, parent)
      if (entry === undefined) return []
      const refusal = this.#local.formats.refusalOf(cid)
      if (refusal === undefined) return isInline(cid) ? this.accept(entry, cid, cid.multihash.digest) : cid
      this.#noteBroken(entry, refusal)
      return []
    })
  }

  #noteBroken(entry: number, cause: unknown): void {
    this.table.mark(entry, STATE.lost)
    if (this.broken !== undefined) return
    const [root, cid] = [this.table.rootOf(entry), this.table.cidOf(entry)]
    const fault = { problem: 'undecodable', cause } as const
    this.broken = new BrokenDagError(`Cannot fetch ${root}`, { root, cid, fault }, 'Nothing was pinned.')
  }
}
