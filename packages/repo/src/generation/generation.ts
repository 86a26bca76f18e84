import { Mutex } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore } from '@stowage/interface-datastore'
import type { Doubt } from '../errors.js'
import { ifThereIsRoom, UnknownRootsError } from '../errors.js'
import { hasKeys, hasRoots } from '../pins/root-keys.js'
import { GENERATION_FILE, GENERATION_KEY } from './generation-keys.js'
import {
  doubtAbout,
  type GenerationRecord,
  markDoubtful,
  nextRecords,
  readRecord,
  writeRecord,
} from './generation-record.js'

/** The milliseconds by which the generation may lag behind a change. Changes within them share one advance. */
const MAX_LAG = 1000

interface Stores {
  root: Datastore
  datastore: Datastore
  blocks: Datastore
  isOwnDatastore: boolean
  findLoss(): Promise<Doubt | undefined>
}

/**
 * Tells a datastore whose pins were removed from one that has lost them.
 *
 * The datastore and the repo's root both keep an id and a generation, a random token that is renewed after changes.
 * Kubo leaves both alone when it unpins. A store that is emptied, swapped or restored no longer matches the root.
 */
export class Generation {
  readonly #path: string
  readonly #stores: Stores
  readonly #readOnly: boolean
  readonly #mutex = new Mutex()
  /** The root's record. Only the holder of the lock changes it. */
  #expected: GenerationRecord | undefined
  /** What has happened since the last advance. Before an opening, Kubo may have changed the pins. */
  #since: 'opening' | 'change' | undefined = 'opening'
  #hasAdvanced = false
  #isClosed = false
  #timer: ReturnType<typeof setTimeout> | undefined

  constructor(path: string, stores: Stores, readOnly: boolean) {
    this.#path = path
    this.#stores = stores
    this.#readOnly = readOnly
  }

  async open(): Promise<void> {
    if (this.#readOnly) return
    const { root, datastore, blocks } = this.#stores
    this.#expected = await readRecord(root, GENERATION_FILE)
    const found = await readRecord(datastore, GENERATION_KEY)
    // Stores in memory begin empty each time, and no block has lost a pin by that.
    if (found === undefined && this.#expected !== undefined && !(await hasKeys(blocks)))
      this.#expected = undefined
    const hasMovedIn = this.#expected?.external && this.#stores.isOwnDatastore
    if (found?.id === undefined || this.#expected === undefined || hasMovedIn) await this.#advance()
  }

  /** Rejects with `UnknownRootsError` if the datastore may lack roots. */
  async assertCurrent(options: AbortOptions): Promise<void> {
    const doubt = await this.doubt(options)
    if (doubt !== undefined) throw new UnknownRootsError(this.#path, doubt)
  }

  async doubt(options: AbortOptions): Promise<Doubt | undefined> {
    const { root, datastore, isOwnDatastore } = this.#stores
    const loss = this.#readOnly ? await this.#stores.findLoss() : undefined
    if (loss !== undefined) return loss
    // The root first, since a writer renews it last.
    const expected = this.#readOnly ? await readRecord(root, GENERATION_FILE, options) : this.#expected
    const found = await readRecord(datastore, GENERATION_KEY, options)
    return expected?.external && isOwnDatastore && found?.id !== expected.id
      ? 'external'
      : doubtAbout(found, expected)
  }

  /** For any write to the datastore that may have added a root. */
  noteChange(): void {
    if (this.#readOnly || this.#isClosed) return
    this.#since = 'change'
    if (this.#timer !== undefined) return
    // An advance that fails stays due.
    this.#timer = setTimeout(() => void Promise.allSettled([this.#advance()]), MAX_LAG)
    this.#timer.unref?.()
  }

  /** The first pin of an opening waits for the advance, so that no kill leaves an earlier backup looking current. */
  async notePin(): Promise<void> {
    this.noteChange()
    if (!this.#hasAdvanced) await this.#advance()
  }

  /** Takes the datastore, as it is, for the right one. */
  confirm(): Promise<void> {
    return this.#mutex.run(async () => {
      // Those pins are not lost, and whoever cannot open their store cannot have looked over them.
      if ((await this.doubt({})) === 'external') throw new UnknownRootsError(this.#path, 'external')
      await this.#writeAfter(await readRecord(this.#stores.datastore, GENERATION_KEY))
    })
  }

  /** A last advance that fails loses no data, and the next opening makes up for it. */
  async close(): Promise<void> {
    this.#isClosed = true
    if (!this.#readOnly) await Promise.allSettled([this.#advance()])
  }

  #advance(): Promise<void> {
    clearTimeout(this.#timer)
    this.#timer = undefined
    return this.#mutex.run(async () => {
      const since = this.#since
      if (since === undefined) return
      this.#since = undefined
      let isDone = false
      try {
        isDone = await ifThereIsRoom(this.#record(since === 'change'))
      } finally {
        if (!isDone) this.#since ??= since
      }
    })
  }

  async #record(isChanged: boolean): Promise<void> {
    const { root, datastore } = this.#stores
    const found = await readRecord(datastore, GENERATION_KEY)
    if (doubtAbout(found, this.#expected) === undefined) {
      if (found !== undefined || (await hasRoots(datastore))) await this.#writeAfter(found)
      return
    }
    // Roots that only this store has would be lost if the right store came back.
    const isDivided = (isChanged || found?.id === undefined) && (await hasRoots(datastore))
    if (!isDivided || this.#expected?.doubt !== undefined) return
    const expected = { ...this.#expected, doubt: 'divided' } as const
    await writeRecord(root, GENERATION_FILE, expected)
    this.#expected = expected
  }

  async #writeAfter(found: GenerationRecord | undefined): Promise<void> {
    const next = nextRecords(found, this.#expected)
    if (!this.#stores.isOwnDatastore) next.root.external = true
    await writeRecord(this.#stores.datastore, GENERATION_KEY, next.datastore)
    await writeRecord(this.#stores.root, GENERATION_FILE, next.root)
    this.#expected = next.root
    this.#hasAdvanced = true
  }
}

/** For `init`. Blocks that are there before their repo may be pinned in a datastore that it was not given. */
export async function doubtEarlierBlocks({
  datastore,
  blocks,
}: Pick<Stores, 'datastore' | 'blocks'>): Promise<void> {
  if (!(await hasKeys(blocks)) || (await datastore.has(GENERATION_KEY)) || (await hasRoots(datastore))) return
  await markDoubtful(datastore, 'inherited')
}
