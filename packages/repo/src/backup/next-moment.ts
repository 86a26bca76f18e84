import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { MemoryDatastore } from '@stowage/datastore-core'
import { inGroups, printable, runAll } from '@stowage/datastore-core/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import { flushFile, flushFolder, localDisk, makeFolderDurably, runOne } from '@stowage/disk/internal'
import type { Pair } from '@stowage/interface-datastore'
import { readConfig, writeConfig } from '../config/config-file.js'
import { withSpec } from '../config/initial-config.js'
import { MoveFailedError, UnknownRootsError } from '../errors.js'
import { BACKUP_RECORD } from '../files/backup-names.js'
import { RootFiles } from '../files/root-files.js'
import { Generation } from '../generation/generation.js'
import { GENERATION_FILE, GENERATION_KEY } from '../generation/generation-keys.js'
import { type GenerationRecord, readRecord, writeRecord } from '../generation/generation-record.js'
import type { LeftOut, MoveOptions } from '../moving/copy.js'
import { hasKeys } from '../pins/root-keys.js'
import type { Switch } from '../resources/backup-switch.js'
import type { OpenStores, RepoResources } from '../resources/repo-resources.js'
import { ownRoot } from '../stores/own-stores.js'
import { writeSpec } from '../stores/spec-file.js'
import { type FolderLeaf, mountSpec, specOf } from '../stores/store-spec.js'
import { fingerprintsOf, stampOfStore } from './additions.js'
import type { BlockGraph } from './block-graph.js'
import { contentOf, listFiles, topOf } from './file-list.js'
import { FINGERPRINTS, GRAPH, type LastBackup, writeSummary } from './last-backup.js'
import { NextFiles } from './next-files.js'
import { writePages } from './page-file.js'
import type { SourceDatastore } from './source-datastore.js'
import { takeTogether } from './take-together.js'

export interface Source {
  /** Its real path. */
  path: string
  resources: RepoResources
  stores: OpenStores
  /** The whole paths of the folders of its stores. */
  storeFolders: Set<string>
  datastore: SourceDatastore
}

/** All of the next backup but its blocks, in a folder of its own until the switch. */
export class NextMoment {
  time = new Date()
  leftOut: LeftOut[] = []
  readonly #source: Source
  readonly #folder: string
  readonly #last: LastBackup
  readonly #options: MoveOptions
  readonly #files: NextFiles
  #hasPins = false
  #generation: GenerationRecord | undefined

  constructor(source: Source, folder: string, last: LastBackup, options: MoveOptions) {
    this.#source = source
    this.#folder = folder
    this.#last = last
    this.#options = options
    this.#files = new NextFiles(source.path, folder, last.files, { signal: options.signal })
  }

  /** Makes the present the moment, in the place of any earlier one. Rejects if the source may have lost pins or keys. */
  async take(): Promise<void> {
    const { signal } = this.#options
    const { resources, stores } = this.#source
    const { time, leftOut, generation } = await takeTogether(this.#source, this.#files)
    this.time = time
    this.leftOut = leftOut
    const root = new MemoryDatastore()
    if (generation !== undefined) await root.put(GENERATION_FILE, generation)
    const datastore = this.#source.datastore.store
    const { repoPath } = resources.files
    await new Generation(repoPath, { ...stores, root, datastore }, true).assertCurrent({
      signal,
    })
    this.#generation = await readRecord(datastore, GENERATION_KEY)
    // A repo that only Kubo has written has no generation. But Kubo leaves a key here even when its last pin goes.
    this.#hasPins = this.#generation !== undefined || (await hasKeys(datastore, { prefix: '/pins/' }))
    this.#refuseLoss()
  }

  /** It waits until the moment's blocks are safe, since GC does not wait for it. */
  async copyDatastore(): Promise<void> {
    const { signal, onProgress } = this.#options
    const [record, path] = [join(this.#folder, BACKUP_RECORD), join(this.#folder, 'datastore')]
    for (const folder of [record, path]) await runOne(localDisk, { op: 'removeTree', path: folder })
    await makeFolderDurably(record)
    const copy = new LevelDatastore(path, { sync: false })
    async function* fingerprints(source: AsyncIterable<Pair>): AsyncGenerator<Uint8Array> {
      let count = 0
      for await (const pairs of inGroups(source, (pair) => pair, signal ?? new AbortController().signal)) {
        const batch = copy.batch()
        for (const { key, value } of pairs) batch.put(key, value)
        await batch.commit({ signal })
        count += pairs.length
        onProgress?.({ part: 'datastore', phase: 'copy', count })
        yield fingerprintsOf(pairs)
      }
    }
    await copy.open()
    await runAll([
      () => writePages(join(record, FINGERPRINTS), fingerprints(this.#source.datastore.pairs())),
      () => copy.close(),
    ])
  }

  /** Completes the folder, durably. Resolves to what the switch has to do. */
  async finish(graph: BlockGraph, blocks: FolderLeaf): Promise<Switch> {
    const [record, datastore] = [join(this.#folder, BACKUP_RECORD), join(this.#folder, 'datastore')]
    await this.#writeRootFiles(blocks)
    for (const name of await readdir(datastore)) await flushFile(join(datastore, name))

    const files = new Map([...this.#files.contents].map(([path, { content }]) => [path, content]))
    const options = { signal: this.#options.signal }
    for (const [path, file] of await listFiles(this.#folder, new Set([datastore])))
      files.set(path, await contentOf(join(this.#folder, path), file, options))
    await graph.write(join(record, GRAPH))
    await writeSummary(record, {
      format: 1,
      blocks: graph.size,
      datastore: await stampOfStore(datastore),
      hadPins: this.#hasPins,
      datastoreId: this.#generation?.id,
      files: [...files],
    })
    for (const folder of [datastore, record, this.#folder]) await flushFolder(folder)

    const replaces = (await readdir(this.#folder)).filter(
      (name) => name === BACKUP_RECORD || !name.startsWith('.stowage'),
    )
    const present = new Set([GENERATION_FILE.name(), ...[...this.#last.files.keys()].map(topOf)])
    return { replaces, removes: [...present].filter((name) => !files.has(name) && !replaces.includes(name)) }
  }

  /** Some losses leave no doubt in the source, and show only beside the last backup. */
  #refuseLoss(): void {
    const { path, resources } = this.#source
    const { summary, files } = this.#last
    if (summary?.hadPins && !this.#hasPins) throw new UnknownRootsError(resources.files.repoPath, 'replaced')
    if (summary?.datastoreId !== undefined && summary.datastoreId !== this.#generation?.id)
      throw new MoveFailedError(
        printable(
          `The datastore of repo ${path} is not the one that the backup in ${this.#last.folder} came from, so the backup may have pins that the repo has lost. Restore the repo from it, or choose another folder.`,
        ),
      )
    for (const [name, { isBrokenLink }] of this.#files.contents)
      if (isBrokenLink && files.get(name)?.kind === 'file')
        throw new MoveFailedError(
          printable(
            `${join(path, name)} is a link that leads nowhere, and the backup has the file that it led to. Bring that file back, or remove the link.`,
          ),
        )
  }

  async #writeRootFiles(blocks: FolderLeaf): Promise<void> {
    const root = ownRoot(this.#folder, false)
    await root.open()
    try {
      const files = new RootFiles(this.#folder, root)
      const { config, text } = await readConfig(files)
      const changed = withSpec(config, mountSpec(blocks))
      const spec = specOf(changed, files.pathOf('config'))
      if (!isDeepStrictEqual(spec, specOf(config, files.pathOf('config'))))
        await writeConfig(files, changed, text)
      await writeSpec(files, spec)
      const { id, generations } = this.#generation ?? {}
      if (generations !== undefined)
        await writeRecord(root, GENERATION_FILE, { id, generations: generations.slice(-1) })
    } finally {
      await root.close()
    }
  }
}
