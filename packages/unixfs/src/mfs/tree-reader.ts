import { hasCode } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Repo } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import { Nodes, type Stat } from '../read/nodes.js'
import type { ParsedPath } from '../read/path.js'
import { Draft } from './draft.js'
import { type RootRecord, type RootStore, retainedRoot } from './root-store.js'
import { defaultsOf } from './settings.js'
import { StagedBlocks } from './staged-blocks.js'
import { namesOf } from './tree-path.js'

/** Reads the committed versions of a tree. It waits for no edit. */
export class TreeReader {
  readonly #repo: Repo
  readonly #store: RootStore

  constructor(repo: Repo, store: RootStore) {
    this.#repo = repo
    this.#store = store
  }

  async root(options: AbortOptions): Promise<CID> {
    const { cid, blocks } = await this.#versionOf(await this.#store.read(options))
    // Other calls should be able to use the CID of a tree that has never been written.
    if (blocks.staged.length > 0 && !(await this.#repo.blocks.has(cid, options))) {
      await this.#repo.blocks.putAll(blocks.staged, options).catch((error) => {
        if (!hasCode(error, 'ERR_READ_ONLY', 'ERR_QUOTA_EXCEEDED')) throw error
      })
    }
    return cid
  }

  async stat(path: string, options: AbortOptions): Promise<Stat> {
    const names = namesOf(path)
    const hold = this.#repo.hold()
    try {
      return await this.#statAt(await retainedRoot(this.#store, hold, options), names, options)
    } finally {
      hold.release()
    }
  }

  async *read<T>(
    path: string,
    options: AbortOptions,
    work: (nodes: Nodes, path: ParsedPath) => AsyncIterable<T>,
  ): AsyncGenerator<T> {
    const names = namesOf(path)
    const hold = this.#repo.hold()
    try {
      const record = await retainedRoot(this.#store, hold, options)
      const { cid, blocks } = await this.#versionOf(record)
      try {
        yield* work(new Nodes(blocks.blocks, options), { root: cid, names, hidesRoot: true })
      } catch (error) {
        // These reads check no hash, so damage on the path can look like a wrong path.
        if (hasCode(error, 'ERR_NOT_FOUND', 'ERR_WRONG_TYPE', 'ERR_INVALID_UNIXFS'))
          await this.#statAt(record, names, options)
        throw error
      }
    } finally {
      hold.release()
    }
  }

  /** Checks each block that it reads against its hash. */
  async #statAt(record: RootRecord, names: string[], options: AbortOptions): Promise<Stat> {
    const { cid, blocks } = await this.#versionOf(record, true)
    const nodes = new Nodes(blocks.blocks, options)
    return await nodes.stat(await nodes.cidAt({ root: cid, names, hidesRoot: true }))
  }

  /** A tree without a root is an empty directory, whose block the repo may lack. */
  async #versionOf(record: RootRecord, isChecked = false): Promise<{ cid: CID; blocks: StagedBlocks }> {
    if (record.damage !== undefined) throw record.damage
    if (record.cid !== undefined)
      return {
        cid: record.cid,
        blocks: new StagedBlocks(this.#repo, { store: this.#store, root: record.cid, isChecked }),
      }
    const draft = await Draft.on(this.#repo, {
      store: this.#store,
      base: record,
      defaults: await defaultsOf(this.#repo),
    })
    const { cid } = await draft.save().finally(() => draft.end())
    return { cid, blocks: draft.blocks }
  }
}
