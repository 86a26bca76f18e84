import type { ByteMap } from '@stowage/dag/internal'
import { rootAt, type Step, Visits } from '@stowage/dag/internal'
import type { Write } from '@stowage/datastore-core'
import { readMany, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { StoredDag } from '../stores/stored-dag.js'
import { type RootPin, reachKey } from './pin-format.js'

const FINGERPRINT_BYTES = 8
/** Fits an item of DynamoDB. The last part is the one that is shorter. */
const PART_BYTES = 256 * 1024

/** The end of a multihash. Two blocks with one fingerprint would both count as pinned, which loses nothing. */
export function fingerprintOf(multihash: Uint8Array): Uint8Array {
  const fingerprint = new Uint8Array(FINGERPRINT_BYTES)
  for (let at = 0; at < FINGERPRINT_BYTES; at++)
    fingerprint[at] = multihash[multihash.length - FINGERPRINT_BYTES + at] ?? 0
  return fingerprint
}

export function* fingerprintsIn(reach: Uint8Array): Generator<Uint8Array> {
  for (let at = 0; at < reach.length; at += FINGERPRINT_BYTES)
    yield reach.subarray(at, at + FINGERPRINT_BYTES)
}

/** Sorted, so that a DAG always gives the same bytes. */
export function reachOf(blocks: ByteMap): Uint8Array {
  const reach = new Uint8Array(blocks.size * FINGERPRINT_BYTES)
  for (let at = 0; at < blocks.size; at++) reach.set(fingerprintOf(blocks.keyAt(at)), at * FINGERPRINT_BYTES)
  new BigUint64Array(reach.buffer).sort()
  return reach
}

type OnWorkedOut = (writes: Write[], options: AbortOptions) => Promise<void>
type Root = Pick<RootPin, 'cid' | 'type'>

/**
 * A pin's reach is the fingerprints of all its blocks. It is stored beside the pin, so that no DAG has to be read to
 * learn whether a block is pinned. It follows from the CID alone: it is never stale, and can be made again.
 */
export class Reaches {
  readonly #store: Datastore
  readonly #dag: StoredDag
  readonly #onWorkedOut: OnWorkedOut | undefined

  /** `onWorkedOut` gets the writes that would store the reaches of pins that had none. */
  constructor(store: Datastore, dag: StoredDag, onWorkedOut?: OnWorkedOut) {
    this.#onWorkedOut = onWorkedOut
    this.#store = store
    this.#dag = dag
  }

  /** What stores a pin's reach, or with `remove` deletes it. */
  writesOf(root: Root, reach: Uint8Array, remove = false): Write[] {
    const writes: Write[] = []
    for (let at = 0; !this.#isOneBlock(root) && at <= reach.length; at += PART_BYTES) {
      const value = remove ? null : reach.subarray(at, at + PART_BYTES)
      writes.push({ key: reachKey(root.cid, at / PART_BYTES), value })
    }
    return writes
  }

  /** Reads no block. `undefined` stands for a pin that Kubo made. */
  async stored(roots: Root[], options: AbortOptions = {}): Promise<Array<Uint8Array | undefined>> {
    const keys = roots.filter((root) => !this.#isOneBlock(root)).map(({ cid }) => reachKey(cid, 0))
    const firstParts = (await readMany(this.#store, keys, options)).values()
    const reaches: Array<Uint8Array | undefined> = []
    for (const root of roots) {
      if (this.#isOneBlock(root)) reaches.push(fingerprintOf(root.cid.multihash.bytes))
      else reaches.push(await this.#whole(root.cid, firstParts.next().value, options))
    }
    return reaches
  }

  /** Walks the DAGs of those that are not stored. With `broken`, a reach goes only as far as its DAG was read. */
  async *of<R extends Root>(
    roots: R[],
    options: AbortOptions = {},
  ): AsyncGenerator<{ root: R; reach: Uint8Array; broken?: Step | undefined }> {
    const stored = await this.stored(roots, options)
    const writes: Write[] = []
    for (const [at, root] of roots.entries()) {
      const known = stored[at]
      const { reach, broken } = known
        ? { reach: known, broken: undefined }
        : await this.#walk(root.cid, options)
      if (known === undefined && broken === undefined) writes.push(...this.writesOf(root, reach))
      yield { root, reach, broken }
    }
    if (writes.length > 0) await this.#onWorkedOut?.(writes, options)
  }

  #isOneBlock({ cid, type }: Root): boolean {
    return type === 'direct' || this.#dag.formats.isLeaf(cid)
  }

  async #whole(
    cid: CID,
    first: Uint8Array | undefined,
    options: AbortOptions,
  ): Promise<Uint8Array | undefined> {
    const parts = [first]
    while (parts.at(-1)?.length === PART_BYTES)
      parts.push(await unlessMissing(this.#store.get(reachKey(cid, parts.length), options)))
    const last = parts.at(-1)
    if (last === undefined || parts.length === 1) return last
    const reach = new Uint8Array((parts.length - 1) * PART_BYTES + last.length)
    for (const [at, part] of parts.entries()) reach.set(part as Uint8Array, at * PART_BYTES)
    return reach
  }

  async #walk(cid: CID, { signal }: AbortOptions): Promise<{ reach: Uint8Array; broken: Step | undefined }> {
    const visits = new Visits()
    let broken: Step | undefined
    for await (const steps of this.#dag.walk([[rootAt(cid)]], { signal, visits, checksLeaves: false }))
      broken ??= steps.find(({ fault }) => fault)
    return { reach: reachOf(visits.blocks), broken }
  }
}
