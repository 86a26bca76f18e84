import { cidOf } from '@stowage/dag/internal'
import { Mutex, pagesOf } from '@stowage/datastore-core/internal'
import { type Datastore, Key } from '@stowage/interface-datastore'
import { ifThereIsRoom } from '../errors.js'
import type { StoredDag } from '../stores/stored-dag.js'

const GAPS = new Key('/stowage/gaps')
/** Stands for any block, after the pins have been in doubt. */
const ANY_BLOCK = new Key('/any')
/** The same in the repo's root, where it is still found when a datastore that was away is back. */
const GAPS_FILE = new Key('/datastore_gaps')
const NOTHING = new Uint8Array(0)

/** Notes that any block may be missing. It needs no open repo. */
export async function noteGapAnywhere(root: Datastore): Promise<void> {
  await root.put(GAPS_FILE, NOTHING)
  await root.sync()
}

interface Parts {
  root: Datastore
  /** Without the quota. */
  datastore: Datastore
  dag: StoredDag
  arePinsInDoubt(): Promise<boolean>
  mayBeKept(multihash: Uint8Array): Promise<boolean>
  /** Resolves when the pins that are being made now have been written, or have failed. */
  pinningEnded(): Promise<void>
}

/**
 * Notes the blocks that Stowage has removed without asking whether they are pinned. While one is missing and may be
 * pinned, no pinned DAG can be taken for whole, and a new pin has to look at each of its blocks.
 */
export class Gaps {
  readonly #parts: Parts
  readonly #mutex = new Mutex()
  #begun = 0
  #ended = 0
  /** The value of `#begun` when there was last known to be no note. */
  #clearAt = -1

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /**
   * The notes are durable first. Only on a full disk do they wait for the room that the removal makes.
   * While the pins are in doubt, the note stands for any block, whichever are given.
   */
  async removing<T>(all: Key[], remove: () => Promise<T>): Promise<T> {
    const { arePinsInDoubt, mayBeKept } = this.#parts
    const isInDoubt = await arePinsInDoubt()
    const keys = isInDoubt ? [ANY_BLOCK] : []
    for (const key of isInDoubt ? [] : all) if (await mayBeKept(key.toBinary())) keys.push(key)
    if (keys.length === 0) return await remove()
    const note = (): Promise<boolean> => ifThereIsRoom(this.#mutex.run(() => this.#note(keys)))
    this.#begun++
    let isNoted = false
    try {
      isNoted = await note()
      return await remove()
    } finally {
      isNoted ||= await note().catch(() => false)
      // A removal without its note never ends, so this opening trusts no DAG again.
      // Any other lasts as long as the pins in flight: one may have seen the block, and a check of all roots would miss that pin.
      if (isNoted) void this.#parts.pinningEnded().then(() => this.#ended++)
    }
  }

  /** Drops the notes of blocks that are back, and resolves to whether none is left. */
  async areClosed(): Promise<boolean> {
    if (this.#clearAt === this.#begun) return true
    return await this.#drop(this.#begun === this.#ended ? this.#begun : -1, async (keys) => {
      const cids = keys.flatMap((key) => cidOf(new Key(key.baseNamespace())) ?? [])
      return cids.length === keys.length && !(await this.#parts.dag.has(cids, {})).includes(false)
    })
  }

  /** For a walk of all roots. If it finds each of them whole, the function that this gives drops the notes. */
  beforeCheck(): () => Promise<unknown> {
    const since = this.#begun === this.#ended ? this.#begun : -1
    return () => this.#drop(since, async () => true)
  }

  /** It gives up if a removal has been under way at any time since `#begun` was `since`. */
  #drop(since: number, mayGo: (keys: Key[]) => Promise<boolean>): Promise<boolean> {
    return this.#mutex.run(async () => {
      for await (const [store, keys] of this.#notes()) {
        if (since !== this.#begun || !(await mayGo(keys))) return false
        const batch = store.batch()
        for (const key of keys) batch.delete(key)
        // A block that is back has to be durable before its note goes.
        await this.#parts.dag.sync()
        await ifThereIsRoom(batch.commit())
      }
      if (since === this.#begun) this.#clearAt = since
      return since === this.#begun
    })
  }

  async *#notes(): AsyncGenerator<[Datastore, Key[]]> {
    const { root, datastore } = this.#parts
    if (await root.has(GAPS_FILE)) yield [root, [GAPS_FILE]]
    for await (const keys of pagesOf(datastore.queryKeys({ under: GAPS }))) yield [datastore, keys]
  }

  async #note(keys: Key[]): Promise<void> {
    const { root, datastore } = this.#parts
    if (keys.includes(ANY_BLOCK)) await noteGapAnywhere(root)
    for await (const _ of datastore.putMany(keys.map((key) => ({ key: GAPS.child(key), value: NOTHING }))));
    await datastore.sync()
  }
}
