import { cidOf } from '@stowage/dag/internal'
import { Mutex, pagesOf } from '@stowage/datastore-core/internal'
import { type Datastore, Key } from '@stowage/interface-datastore'
import { ifThereIsRoom } from '../errors.js'
import type { StoredDag } from '../stores/stored-dag.js'

const GAPS = new Key('/stowage/gaps')
/** Stands for any block, after the pins have been in doubt. */
export const ANY_BLOCK = new Key('/any')
const NOTHING = new Uint8Array(0)

/**
 * Notes the blocks that Stowage has removed without asking whether they are pinned. While one is missing and may be
 * pinned, no pinned DAG can be taken for whole, and a new pin has to look at each of its blocks.
 */
export class Gaps {
  readonly #store: Datastore
  readonly #dag: StoredDag
  readonly #mayBeKept: (multihash: Uint8Array) => Promise<boolean>
  readonly #mutex = new Mutex()
  #begun = 0
  #ended = 0
  /** The value of `#begun` when there was last known to be no note. */
  #clearAt = -1

  /** `store` has no quota. */
  constructor(store: Datastore, dag: StoredDag, mayBeKept: (multihash: Uint8Array) => Promise<boolean>) {
    this.#mayBeKept = mayBeKept
    this.#store = store
    this.#dag = dag
  }

  /** The notes are durable first. Only on a full disk do they wait for the room that the removal makes. */
  async removing<T>(all: Key[], remove: () => Promise<T>): Promise<T> {
    const keys: Key[] = []
    for (const key of all) if (key === ANY_BLOCK || (await this.#mayBeKept(key.toBinary()))) keys.push(key)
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
      if (isNoted) this.#ended++
    }
  }

  /** Drops the notes of blocks that are back, or that nothing may need, and resolves to whether none is left. */
  async areClosed(): Promise<boolean> {
    if (this.#clearAt === this.#begun) return true
    return await this.#drop(this.#begun === this.#ended ? this.#begun : -1, async (keys) => {
      const cids = keys.flatMap((key) => cidOf(new Key(key.baseNamespace())) ?? [])
      const areBack = await this.#dag.has(cids, {})
      for (const [at, { multihash }] of cids.entries())
        if (!areBack[at] && (await this.#mayBeKept(multihash.bytes))) return false
      return cids.length === keys.length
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
      for await (const keys of pagesOf(this.#store.queryKeys({ under: GAPS }))) {
        if (since !== this.#begun || !(await mayGo(keys))) return false
        const batch = this.#store.batch()
        for (const key of keys) batch.delete(key)
        // A block that is back has to be durable before its note goes.
        await this.#dag.sync()
        await ifThereIsRoom(batch.commit())
      }
      if (since === this.#begun) this.#clearAt = since
      return since === this.#begun
    })
  }

  async #note(keys: Key[]): Promise<void> {
    for await (const _ of this.#store.putMany(keys.map((key) => ({ key: GAPS.child(key), value: NOTHING }))));
    await this.#store.sync()
  }
}
