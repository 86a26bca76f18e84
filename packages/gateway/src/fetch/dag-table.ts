import { ByteMap, decodeCid, withRoom } from '@stowage/dag/internal'
import type { CID } from 'multiformats/cid'

/** `linked` has not been looked for in the repo, and `lost` is a missing block that no source gives. */
export const STATE = { linked: 0, missing: 1, present: 2, lost: 3 } as const
export type State = (typeof STATE)[keyof typeof STATE]

export const NO_PARENT = -1
/** How far above a block its ancestors are considered. Without a limit, a long chain would take quadratic time. */
const MAX_CLIMB = 32
/** What a CAR spends on a block beside its bytes. */
export const SECTION_BYTES = 40

/**
 * The blocks that are known to belong to some DAGs, as numbered entries. Each has as its parent the block that
 * first linked to it, whose number is lower. It takes about 150 bytes for a block, outside the JavaScript heap.
 */
export class DagTable {
  /** How many entries are linked or missing. */
  wanted = 0

  /** By the bytes of a CID: its parent. */
  readonly #parents = new ByteMap()
  /** By multihash: the first entry that has it. */
  readonly #byHash = new ByteMap()
  #states = new Uint8Array(0)
  #presentBytes = new Float64Array(0)

  get size(): number {
    return this.#parents.size
  }

  /** Gives the new entry, or `undefined` if the CID has one already. */
  add(cid: CID, parent: number): number | undefined {
    const entry = this.size
    this.#parents.getOrSet(cid.bytes, parent)
    if (this.size === entry) return undefined
    this.#byHash.getOrSet(cid.multihash.bytes, entry)
    this.#states = withRoom(this.#states, this.size)
    this.#presentBytes = withRoom(this.#presentBytes, this.size)
    this.wanted++
    return entry
  }

  /** The entry of this very CID, or else of one with its hash. */
  entryOf(cid: CID): number | undefined {
    return this.#parents.entryOf(cid.bytes) ?? this.#byHash.get(cid.multihash.bytes)
  }

  cidOf(entry: number): CID {
    return decodeCid(this.#parents.keyAt(entry))
  }

  parentOf(entry: number): number {
    return this.#parents.valueAt(entry)
  }

  rootOf(entry: number): CID {
    let root = entry
    while (this.parentOf(root) !== NO_PARENT) root = this.parentOf(root)
    return this.cidOf(root)
  }

  /** An entry and its nearest ancestors, upwards. */
  lineOf(entry: number): number[] {
    const line: number[] = []
    for (let at = entry; at !== NO_PARENT && line.length < MAX_CLIMB; at = this.parentOf(at)) line.push(at)
    return line
  }

  stateOf(entry: number): State {
    return this.#states[entry] as State
  }

  isWanted(entry: number): boolean {
    return this.stateOf(entry) <= STATE.missing
  }

  /** What a CAR of the entry would spend on blocks that are known to be present. */
  presentBytesOf(entry: number): number {
    return this.#presentBytes[entry] as number
  }

  mark(entry: number, state: State): void {
    this.wanted += Number(state <= STATE.missing) - Number(this.isWanted(entry))
    this.#states[entry] = state
  }

  markPresent(entry: number, size: number): void {
    this.mark(entry, STATE.present)
    for (const at of this.lineOf(entry))
      this.#presentBytes[at] = this.presentBytesOf(at) + size + SECTION_BYTES
  }
}
