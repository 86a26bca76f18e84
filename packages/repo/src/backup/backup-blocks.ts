import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { cidOf } from '@stowage/dag/internal'
import { mapSource, pagesOf, unlessMissing } from '@stowage/datastore-core/internal'
import { flushFolder, removeDurably, runOrThrow } from '@stowage/disk/internal'
import { type AbortOptions, type Datastore, Key, supports } from '@stowage/interface-datastore'
import { equals } from 'multiformats/bytes'
import { ifThereIsRoom } from '../errors.js'
import { BACKUP_FOLDER, BLOCKS_STAMP } from '../files/backup-names.js'
import type { RepoResources } from '../resources/repo-resources.js'
import { type FolderLeaf, kindOf } from '../stores/store-kinds.js'
import { EMPTY_DIRECTORY, hasAdditions, stampOfStore } from './additions.js'
import { BlockGraph, State } from './block-graph.js'

/** To compact can mean to write the whole store again, so it waits until that frees this share. */
const MAX_WASTE = 1 / 4

/** The block store of a backup, and a graph that agrees with it. */
export class BackupBlocks {
  readonly store: Datastore
  readonly graph: BlockGraph
  readonly #target: RepoResources
  readonly #leaf: FolderLeaf
  /** Has the store's stamp as the last run has left it. There is no such file if that run did not finish. */
  readonly #stampFile: string

  private constructor(target: RepoResources, leaf: FolderLeaf, graph: BlockGraph) {
    const { repoPath } = target.files
    this.#target = target
    this.#leaf = { ...leaf, path: join(repoPath, leaf.path) }
    this.#stampFile = join(repoPath, BACKUP_FOLDER, BLOCKS_STAMP)
    this.store = kindOf(leaf).make(this.#leaf, { readOnly: false, sync: true })
    this.graph = graph
  }

  /** `recorded` is `undefined` if the graph is lost. Rejects if the store has a block that no backup can have put there. */
  static async open(
    target: RepoResources,
    leaf: FolderLeaf,
    recorded: BlockGraph | undefined,
    options: AbortOptions,
  ): Promise<BackupBlocks> {
    const blocks = new BackupBlocks(target, leaf, recorded ?? new BlockGraph())
    const { path } = blocks.#leaf
    const stamp = await unlessMissing(readFile(blocks.#stampFile, 'utf8'))
    const isAsRecorded = recorded !== undefined && stamp === (await stampOfStore(path))
    if (stamp === undefined) await flushEntries(path)
    await target.open(blocks.store)
    if (!isAsRecorded) await blocks.#compareWithStore(recorded === undefined || stamp === undefined, options)
    await removeDurably(blocks.#stampFile)
    return blocks
  }

  /** For after the switch. Removes the blocks that are not needed, closes the store, and resolves to their number. */
  async finish(): Promise<number> {
    const { store, graph } = this
    const unneeded: number[] = []
    for (let block = 0; block < graph.size; block++) {
      if (graph.isNeeded(block) || !graph.isInStore(block)) continue
      graph.setState(block, State.absent)
      unneeded.push(block)
    }
    for await (const _ of store.deleteMany(
      mapSource(unneeded, (block) => Key.fromBinary(graph.multihashOf(block))),
    ));
    if (supports(store, 'collectGarbage') && supports(store, 'diskUsage')) {
      const { blocks, bytes } = graph.total()
      const needed = bytes + blocks * (kindOf(this.#leaf).roomFor?.(0) ?? 0)
      if (needed < (1 - MAX_WASTE) * (await store.diskUsage())) await ifThereIsRoom(store.collectGarbage())
    }
    await this.#target.closeStores()
    const bytes = Buffer.from(await stampOfStore(this.#leaf.path))
    await runOrThrow({ op: 'write', path: this.#stampFile, bytes, mode: 0o600, flush: false })
    return unneeded.length
  }

  async #compareWithStore(mayHaveLeftovers: boolean, options: AbortOptions): Promise<void> {
    const { graph } = this
    for await (const keys of pagesOf(this.store.queryKeys({}, options), 1000)) {
      for (const cid of keys.flatMap((key) => cidOf(key) ?? [])) {
        const block = graph.add(cid.multihash.bytes)
        graph.need(block)
        if (graph.stateOf(block) === State.stored) continue
        if (!mayHaveLeftovers && !equals(cid.multihash.bytes, EMPTY_DIRECTORY.multihash.bytes))
          throw hasAdditions(this.#target.files.repoPath, `a new block ${cid}`)
        graph.setState(block, State.unchecked)
      }
    }
    for (let block = 0; block < graph.size; block++)
      if (!graph.isNeeded(block) && graph.isInStore(block)) graph.setState(block, State.absent)
  }
}

/** A run that was killed may have left blocks that can be read, but would not outlast a power cut. */
async function flushEntries(folder: string): Promise<void> {
  const names = await unlessMissing(readdir(folder))
  for (const name of names === undefined ? [] : [...names, '.']) await flushFolder(join(folder, name))
}
