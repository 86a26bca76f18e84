import { checkCall, checkStore, groupingOf, Mutex, openerOf, toKey } from '@stowage/datastore-core/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import {
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type KeyLike,
  NotSupportedError,
} from '@stowage/interface-datastore'
import { branchId, branchNameIn, headIn, headsBetween, LAST_VERSION } from './format.js'
import { HistoryBranch } from './history-branch.js'
import { type PruneOptions, prune } from './prune.js'
import { VersionStore } from './version-store.js'

export interface HistoryDatastoreOptions {
  /** What the first `open` does with a history that is there. The default is `'open'`. */
  ifExists?: 'open' | 'delete' | 'refuse' | undefined
}

/**
 * Keeps every write and delete of each key, on named branches. It is itself the branch `main`.
 *
 * One object, in one process, may use the store beneath.
 */
export class HistoryDatastore extends HistoryBranch {
  readonly #versionStore: VersionStore
  readonly #prunes = new Mutex()

  /** Takes the path of a LevelDB, or any ordered store with atomic batches, which it then opens and closes. */
  constructor(location: string | Datastore, options: HistoryDatastoreOptions = {}) {
    HistoryDatastore.checkOptions('HistoryDatastore', options, { ifExists: 'string' })
    const { ifExists = 'open' } = options
    if (!['open', 'delete', 'refuse'].includes(ifExists))
      throw new InvalidParametersError(
        `ifExists is 'open', 'delete' or 'refuse', not ${JSON.stringify(ifExists)}.`,
      )
    const isPath = typeof location === 'string'
    const store = openerOf(isPath ? new LevelDatastore(location) : checkStore(location, 'HistoryDatastore'))
    if (!store.abilities.ordered || !store.abilities.atomicBatch)
      throw new NotSupportedError(
        'HistoryDatastore needs an ordered store with atomic batches, such as LevelDB.',
      )

    const versionStore = new VersionStore(
      store,
      isPath ? `the history at ${location}` : 'the history',
      ifExists,
    )
    const abilities = {
      ...store.abilities,
      compareAndSwap: true,
      transactions: true,
      expiry: false,
      watch: false,
    }
    const traits = {
      abilities,
      keyShape: store.keyShape.textOnly ? { textOnly: true } : {},
      ...groupingOf([store]),
    }
    super({ versionStore, view: { branch: branchId('main'), until: LAST_VERSION }, traits })
    this.#versionStore = versionStore
  }

  /** Another branch, as a store. A key is absent there until it is written there. */
  branch(name: string): HistoryBranch {
    return this._view({ branch: branchId(name) })
  }

  /** The names of the branches on which a key has any version, sorted. */
  async *branches(key: KeyLike, options?: AbortOptions): AsyncIterable<string> {
    const start = toKey(key).toString('latin1')
    const range = headsBetween({ start, end: `${start}\0` })
    for await (const pair of this.#versionStore.store.query({ range }, options))
      yield branchNameIn(headIn(pair.key, pair.value).chain)
  }

  /** Removes old versions from every branch, while reads and writes go on. */
  async prune(options: PruneOptions): Promise<{ removed: number }> {
    const { signal } = checkCall('prune', options, { keep: 'number', dropDeleted: 'boolean' })
    const { keep, dropDeleted } = options
    if (keep === undefined ? !dropDeleted : !(Number.isInteger(keep) && keep >= 1))
      throw new InvalidParametersError('prune needs keep, a whole number from 1, or dropDeleted.')
    const work = (): Promise<number> =>
      this.#prunes.run(() => prune(this.#versionStore, { keep, dropDeleted, signal }))
    return { removed: await this._run('prune', { signal }, work) }
  }

  protected override _close(): Promise<void> {
    return this.#versionStore.close()
  }
}
