import { hasCode } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Hold, Repo } from '@stowage/repo'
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
    const hold = this.#repo.hold()
    try {
      const [nodes, at] = await this.#begin(path, hold, options)
      return await nodes.stat(await nodes.cidAt(at))
    } finally {
      hold.release()
    }
  }

  async *read<T>(
    path: string,
    options: AbortOptions,
    work: (nodes: Nodes, path: ParsedPath) => AsyncIterable<T>,
  ): AsyncGenerator<T> {
    const hold = this.#repo.hold()
    try {
      yield* work(...(await this.#begin(path, hold, options)))
    } finally {
      hold.release()
    }
  }

  async #begin(path: string, hold: Hold, options: AbortOptions): Promise<[Nodes, ParsedPath]> {
    const names = namesOf(path)
    const { cid, blocks } = await this.#versionOf(await retainedRoot(this.#store, hold, options))
    return [new Nodes(blocks.blocks, options), { root: cid, names, hidesRoot: true }]
  }

  /** A tree without a root is an empty directory, whose block the repo may lack. */
  async #versionOf(record: RootRecord): Promise<{ cid: CID; blocks: StagedBlocks }> {
    if (record.damage !== undefined) throw record.damage
    if (record.cid !== undefined)
      return {
        cid: record.cid,
        blocks: new StagedBlocks(this.#repo, { store: this.#store, root: record.cid }),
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
