import type { Write } from '@stowage/datastore-core'
import { pagesOf, readMany, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { type Dag, rootAt, type Step } from '../blocks/stored-dag.js'
import type { ByteMap } from '../dag/byte-map.js'
import { Visits } from '../dag/visits.js'
import { ifThereIsRoom } from '../errors.js'
import { cidIn, REACHES, type RootPin, reachKey } from './pin-format.js'

const FINGERPRINT_BYTES = 8
/** Fits an item of DynamoDB. The last part is the one that is shorter. */
const PART_BYTES = 256 * 1024

/** The end of a multihash. Two blocks with one print would both count as pinned, which loses nothing. */
export function fingerprintOf(multihash: Uint8Array): Uint8Array {
  const print = new Uint8Array(FINGERPRINT_BYTES)
  for (let at = 0; at < FINGERPRINT_BYTES; at++)
    print[at] = multihash[multihash.length - FINGERPRINT_BYTES + at] ?? 0
  return print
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

type Root = Pick<RootPin, 'cid' | 'type'>

/**
 * A pin's reach is the prints of all its blocks. It is stored beside the pin, so that no DAG has to be read to
 * learn whether a block is pinned. It follows from the CID alone: it is never stale, and can be made again.
 */
export class Reaches {
  readonly #store: Datastore
  readonly #dag: Dag

  constructor(store: Datastore, dag: Dag) {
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
    const batch = this.#store.batch()
    for (const [at, root] of roots.entries()) {
      const known = stored[at]
      const { reach, broken } = known
        ? { reach: known, broken: undefined }
        : await this.#walk(root.cid, options)
      if (known === undefined && broken === undefined)
        for (const { key, value } of this.writesOf(root, reach)) batch.put(key, value as Uint8Array)
      yield { root, reach, broken }
    }
    if (stored.includes(undefined)) await ifThereIsRoom(batch.commit(options))
  }

  /** Deletes those whose roots are not kept any more. Kubo leaves them behind when it unpins. */
  async prune(keeps: (multihash: Uint8Array) => boolean, options: AbortOptions): Promise<void> {
    for await (const keys of pagesOf(this.#store.queryKeys({ under: REACHES }, options))) {
      const batch = this.#store.batch()
      for (const key of keys) if (!keeps(cidIn(key).multihash.bytes)) batch.delete(key)
      if (!(await ifThereIsRoom(batch.commit(options)))) return
    }
  }

  #isOneBlock({ cid, type }: Root): boolean {
    return type === 'direct' || this.#dag.links.isLeaf(cid)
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
