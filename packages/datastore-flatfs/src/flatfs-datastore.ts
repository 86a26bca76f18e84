import { NextToLast, parseShardFun, type Shard } from '@stowage/datastore-core'
import { hasCode, notFound, toKey } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  InvalidParametersError,
  type Key,
  type KeyLike,
  type StorageFolder,
  type WriteProfile,
} from '@stowage/interface-datastore'
import { AtomicWriter, type Attempt } from './files/atomic-write.js'
import { FILE_STORE_OPTIONS, FileDatastore, type FileStoreOptions } from './files/file-datastore.js'
import { Folder } from './files/folder.js'
import { Staging } from './files/staging.js'
import { FlatfsLayout, MAX_ESCAPED_KEY_BYTES } from './flatfs-layout.js'
import { inspectMarker, STAGING, writeMarker } from './shard-marker.js'
import { checkShards, repairShards } from './strays.js'
import { trustedCache, usageFrom } from './usage/load-usage.js'
import type { Usage } from './usage/usage-cache.js'
import { UsageLedger } from './usage/usage-ledger.js'

const SAVE_DELAY = 2000
const DEFAULT_RECOUNT_TIMEOUT = 60_000
const DISK_BLOCK_BYTES = 4096

export interface FlatfsOptions extends FileStoreOptions {
  /** Must agree with an existing store. The default is the store's own, or next-to-last/2 for a new one. */
  shard?: Shard | string | undefined
  /** Milliseconds that a recount may take before the rest is extrapolated. The default is one minute. */
  recountTimeout?: number | undefined
  /** Where `open` finds no figures to trust, it leaves the recount to the first call that asks for them. */
  lazyRecount?: boolean | undefined
}

/**
 * One file per key, laid out as go-ds-flatfs does. Each write is atomic, and durable once acknowledged.
 * A batch is not atomic as a whole.
 */
export class FlatfsDatastore extends FileDatastore {
  /** @internal */
  protected layout = new FlatfsLayout(new NextToLast(2))
  readonly #shard: Shard | undefined
  readonly #readOnly: boolean
  readonly #timeLimit: number
  readonly #lazyRecount: boolean
  #writing: { staging: Staging; writer: AtomicWriter; ledger: UsageLedger } | undefined
  #saveTimer: NodeJS.Timeout | undefined

  constructor(path: string, options: FlatfsOptions = {}) {
    FlatfsDatastore.checkOptions('FlatfsDatastore', options, {
      ...FILE_STORE_OPTIONS,
      shard: 'any',
      recountTimeout: 'number',
      lazyRecount: 'boolean',
    })
    const { disk, syncfs, shard, readOnly = false, recountTimeout = DEFAULT_RECOUNT_TIMEOUT } = options
    if (!(recountTimeout >= 0)) {
      throw new InvalidParametersError(`recountTimeout is a number of milliseconds, not ${recountTimeout}.`)
    }
    const folder = new Folder(path, { disk, syncfs })
    super(folder, options, {
      label: `the flatfs store at ${folder.path}`,
      abilities: {
        diskUsage: true,
        check: true,
        scrub: !readOnly,
        quickCount: true,
        statEntry: true,
        writeProfile: true,
        storageFolders: true,
      },
      keyShape: { maxBytes: MAX_ESCAPED_KEY_BYTES },
    })
    this.#shard = shard === undefined ? undefined : parseShardFun(String(shard))
    this.#readOnly = readOnly
    this.#timeLimit = recountTimeout
    this.#lazyRecount = options.lazyRecount === true
  }

  /** The store's size and number of keys, and whether they are exact. Like `diskUsage`, it walks nothing. */
  usage(options?: AbortOptions): Promise<Usage> {
    return this._run('measure', options, () => this.#usage())
  }

  /** The size of a key's value, and when it was last put. */
  stat(keyLike: KeyLike, options?: AbortOptions): Promise<{ size: number; modified: Date }> {
    return this._run('look for a key in', options, async () => {
      const key = toKey(keyLike)
      const stat = await this._statEntry(key)
      if (stat === undefined) throw notFound(key, this.path)
      return stat
    })
  }

  protected override async _open(): Promise<void> {
    const { folder, unflushed } = this
    const { shard, marked } = await inspectMarker(folder, this.#shard, this.#readOnly)
    this.layout = new FlatfsLayout(shard)
    if (this.#readOnly) return

    await folder.create()
    const staging = new Staging(folder, STAGING)
    const writer = new AtomicWriter(folder, staging)
    const ledger = new UsageLedger({
      folder,
      staging,
      writer,
      unflushed,
      lost: this.lost,
      layout: this.layout,
      timeLimit: this.#timeLimit,
    })
    const closedCleanly = !(await staging.exists())
    await staging.clear()
    try {
      await staging.prepare()
    } catch (error) {
      // A full disk must still open, so that something can be deleted.
      if (!hasCode(error, 'ENOSPC', 'EDQUOT')) throw error
    }
    if (!marked) await writeMarker(writer, shard)
    await this.lost.load()
    await ledger.load(closedCleanly, this.#lazyRecount)
    this.#writing = { staging, writer, ledger }
    await this.#save()
  }

  protected override async _close(): Promise<void> {
    clearTimeout(this.#saveTimer)
    // The staging area stays unless all went well, and the next open then checks the cache.
    if (await this.#save()) await this.#writing?.staging.remove()
    this.#writing = undefined
    await this.release()
  }

  protected override async _sync(): Promise<void> {
    await this.queue.exclusive(async () => this.#writing?.ledger.flush())
  }

  protected override async _diskUsage(): Promise<number> {
    return (await this.#usage()).bytes
  }

  protected override async _quickCount(): Promise<{ entries: number; bytes: number; estimated: boolean }> {
    const { objects, bytes, accuracy } = await this.#usage()
    return {
      entries: objects,
      bytes,
      estimated: accuracy === 'initial-timed-out' || accuracy === 'initial-approximate',
    }
  }

  protected override async _statEntry(key: Key): Promise<{ size: number; modified: Date } | undefined> {
    const stat = await this.reader.run('stat', this.layout.pathOf(key))
    if (stat instanceof Error) throw stat
    return stat === null ? undefined : { size: stat.size, modified: new Date(stat.modified) }
  }

  /** A file can make a new shard, or a shard larger, by one block of the disk. There, its own size is rounded up too. */
  protected override _writeProfile(): WriteProfile {
    return {
      usageOverhead: DISK_BLOCK_BYTES,
      diskOverhead: 2 * DISK_BLOCK_BYTES,
      reusesSpace: true,
      sharedMemory: true,
    }
  }

  protected override _storageFolders(): StorageFolder[] {
    return [{ path: this.path, format: 'flatfs' }]
  }

  /** Rejects if a shard holds files that no key can reach. It reads no values. */
  protected override _check(options: AbortOptions): Promise<void> {
    return checkShards(this.folder, this.layout, options)
  }

  /** Puts misplaced files where they belong, and recounts with no time limit. Writes wait meanwhile. */
  protected override async _scrub(options: AbortOptions): Promise<void> {
    await this.queue.exclusive(async () => {
      await this.#writing?.ledger.forget()
      await repairShards(this.folder, this.layout, options)
      await this.#writing?.ledger.recount(Infinity)
    })
    await this.#save()
    await this._check(options)
  }

  /** @internal */
  protected async commit(writes: Attempt[]): Promise<void> {
    if (this.#writing === undefined) throw new Error('it is not open for writing')
    const { ledger, writer } = this.#writing
    // Saved only once writes pause, since the next one would remove the figures again.
    clearTimeout(this.#saveTimer)
    try {
      await ledger.record(writes, () => writer.apply(writes, this.unflushed))
    } finally {
      clearTimeout(this.#saveTimer)
      this.#saveTimer = setTimeout(() => this.#save(), SAVE_DELAY).unref()
    }
  }

  async #usage(): Promise<Usage> {
    const { folder, layout } = this
    const ledger = this.#writing?.ledger
    if (ledger !== undefined) return this.queue.exclusive(() => ledger.current())
    // Another process may be writing, so a read-only store keeps no figures of its own.
    const closedCleanly = !(await new Staging(folder, STAGING).exists())
    return usageFrom(await trustedCache(folder, layout, closedCleanly), folder, layout, this.#timeLimit)
  }

  /** A failure is not passed on: it leaves no cache, which costs a recount and loses nothing. */
  async #save(): Promise<boolean> {
    const ledger = this.#writing?.ledger
    return ledger !== undefined && this.queue.exclusive(() => ledger.save()).catch(() => false)
  }
}
