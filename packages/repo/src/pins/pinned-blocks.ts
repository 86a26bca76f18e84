import { BrokenDagError } from '@stowage/dag'
import { ByteMap } from '@stowage/dag/internal'
import { withAdvice } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { ROOT_TYPES, type RootPin } from './pin-format.js'
import type { PinReader } from './pin-reader.js'
import { fingerprintOf, fingerprintsIn, type Reaches } from './reach.js'

/** Counts that fall to nothing keep their room, so after this many the tally starts afresh. */
const MIN_WASTE = 100_000

type Root = Pick<RootPin, 'cid' | 'type'>

const idOf = ({ cid, type }: Root): Uint8Array => Uint8Array.of(ROOT_TYPES.indexOf(type), ...cid.bytes)

/** How many pins reach each fingerprint. */
class Tally {
  readonly counts = new ByteMap()
  /** 1 for a pin that is counted, 0 for one that has been removed. Either is newer than what loading reads. */
  readonly pins = new ByteMap()
  /** Pins whose DAGs could not be read to the end. */
  broken: Root[] = []
  waste = 0

  count(root: Root, reach: Uint8Array, change: 1 | -1): void {
    this.pins.set(idOf(root), Number(change > 0))
    for (const fingerprint of fingerprintsIn(reach)) {
      const count = (this.counts.get(fingerprint) ?? 0) + change
      this.counts.set(fingerprint, count)
      if (count === 0) this.waste++
    }
  }
}

/** Which blocks are pinned. It is loaded from the pins' reaches when first asked for, and then kept up. */
export class PinnedBlocks {
  readonly #reader: PinReader
  readonly #reaches: Reaches
  readonly #readOnly: boolean
  #current: { tally: Tally; loaded: Promise<void> } | undefined

  /** With `readOnly`, another process may change the pins, so each test looks through their indexes. */
  constructor(reader: PinReader, reaches: Reaches, readOnly: boolean) {
    this.#readOnly = readOnly
    this.#reader = reader
    this.#reaches = reaches
  }

  /** A test for multihashes. Rejects while some pin's blocks are unknown, since any block might be among them. */
  async test(): Promise<(multihash: Uint8Array) => boolean> {
    if (this.#readOnly && !(await this.#isCurrent())) this.forget()
    for (;;) {
      this.#current ??= this.#start()
      const { tally, loaded } = this.#current
      await loaded
      if (tally.broken.length > 0) await this.#retryBroken(tally)
      if (this.#current?.tally === tally)
        return (multihash) => (tally.counts.get(fingerprintOf(multihash)) ?? 0) > 0
    }
  }

  /** The pins that reach any of some blocks, each with the positions of those blocks. Reads all reaches. */
  async *pinsOf(cids: CID[], options: AbortOptions): AsyncGenerator<Root & { reached: number[] }> {
    const wanted = new ByteMap()
    for (const [at, cid] of cids.entries()) wanted.set(fingerprintOf(cid.multihash.bytes), at)
    for (const type of ROOT_TYPES) {
      for await (const page of this.#reader.entries(type, options)) {
        for await (const { root, reach } of this.#reaches.of(page, options)) {
          const reached: number[] = []
          for (const fingerprint of fingerprintsIn(reach))
            if (wanted.has(fingerprint)) reached.push(wanted.get(fingerprint) as number)
          if (reached.length > 0) yield { cid: root.cid, type, reached }
        }
      }
    }
  }

  added(root: Root, reach: Uint8Array): void {
    const tally = this.#current?.tally
    if (tally !== undefined && tally.pins.get(idOf(root)) !== 1) tally.count(root, reach, 1)
  }

  removed(root: Root, reach: Uint8Array | undefined): void {
    const tally = this.#current?.tally
    if (tally === undefined) return
    if (tally.pins.get(idOf(root)) !== 1) tally.pins.set(idOf(root), 0)
    else if (reach === undefined || tally.waste > Math.max(MIN_WASTE, tally.counts.size / 2)) this.forget()
    else tally.count(root, reach, -1)
  }

  /** For when it is not known what has changed. */
  forget(): void {
    this.#current = undefined
  }

  /** Whether the pins that have been counted are just those that are stored. */
  async #isCurrent(): Promise<boolean> {
    if (this.#current === undefined) return true
    const { tally, loaded } = this.#current
    await loaded
    const stored = new ByteMap()
    for (const type of ROOT_TYPES)
      for await (const page of this.#reader.entries(type)) for (const pin of page) stored.set(idOf(pin))
    for (const id of stored.keys()) if (!tally.pins.has(id)) return false
    return stored.size === tally.pins.size && tally.broken.length === 0
  }

  #start(): { tally: Tally; loaded: Promise<void> } {
    const tally = new Tally()
    const loaded = this.#load(tally).catch((error) => {
      if (this.#current?.tally === tally) this.forget()
      throw error
    })
    return { tally, loaded }
  }

  async #load(tally: Tally): Promise<void> {
    for (const type of ROOT_TYPES) {
      for await (const page of this.#reader.entries(type)) {
        for await (const { root, reach, broken } of this.#reaches.of(page)) {
          if (broken !== undefined) tally.broken.push(root)
          else if (!tally.pins.has(idOf(root))) tally.count(root, reach, 1)
        }
      }
    }
  }

  async #retryBroken(tally: Tally): Promise<void> {
    const isOpen = (root: Root): boolean => !tally.pins.has(idOf(root))
    for await (const { root, reach, broken } of this.#reaches.of(tally.broken.filter(isOpen))) {
      if (!isOpen(root)) continue
      if (broken === undefined) tally.count(root, reach, 1)
      else {
        throw withAdvice(
          new BrokenDagError(
            `Cannot tell which blocks are kept by the pin ${root.cid}`,
            broken,
            'Put that block again, or remove the pin.',
          ),
          { kind: 'skipPinCheck', text: 'A delete with force does not ask.' },
        )
      }
    }
    tally.broken = []
  }
}
