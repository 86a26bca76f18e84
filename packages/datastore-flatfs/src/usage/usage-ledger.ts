import { Mutex } from '@stowage/datastore-core/internal'
import { runOne } from '@stowage/disk/internal'
import type { AtomicWriter, Attempt } from '../files/atomic-write.js'
import { type Folder, parentOf } from '../files/folder.js'
import type { Layout } from '../files/layout.js'
import type { LostWrites } from '../files/lost-writes.js'
import type { Staging } from '../files/staging.js'
import { FILE_TIME_SLACK, Unflushed } from '../files/unflushed.js'
import { trustedCache, usageFrom } from './load-usage.js'
import { shardsIn, sizeOf } from './recount.js'
import { bootTime, CACHE_FILE, formatCache, type Usage } from './usage-cache.js'

export interface LedgerParts {
  folder: Folder
  layout: Layout
  staging: Staging
  writer: AtomicWriter
  unflushed: Unflushed | undefined
  lost: LostWrites
  timeLimit: number
}

/**
 * Keeps the size and object count of a store that is open for writing. Only calls of `record` may overlap.
 *
 * The cache file is removed before the first write after each save. Kubo trusts any figure that it finds, so
 * a missing file is the only way to make both programs recount after a crash.
 */
export class UsageLedger {
  readonly #parts: LedgerParts
  /**
   * Folders that may have changed since the last `current()`, each with the size that the total includes for it.
   * The store's own folder is always among them, because making the cache file can change that folder's size.
   */
  readonly #changedFolders = new Map<string, number>()
  readonly #preparations = new Mutex()
  /** `undefined` when the figures have to be counted again. */
  #usage: Usage | undefined
  #cacheMayExist = true
  #saved = false
  /** When the oldest unflushed write began, in seconds. An earlier opening's are known only by that time. */
  #unflushedSince: number | undefined
  #inheritedUnflushed = false

  constructor(parts: LedgerParts) {
    this.#parts = parts
  }

  async load(closedCleanly: boolean, lazyRecount: boolean): Promise<void> {
    const { folder, layout, timeLimit } = this.#parts
    const cached = await trustedCache(folder, layout, closedCleanly)
    if (cached === undefined) await this.#dropCache()
    if (cached !== undefined || !lazyRecount) this.#usage = await usageFrom(cached, folder, layout, timeLimit)
    this.#unflushedSince = cached?.unflushedSince
    if (cached === undefined && !closedCleanly) await this.#adoptUnflushed()
    this.#inheritedUnflushed = this.#unflushedSince !== undefined
    this.#saved = cached?.objects !== undefined
    await this.#watch([''])
  }

  /** Applies a group of writes and accounts for those that took effect. */
  async record(writes: Attempt[], apply: () => Promise<void>): Promise<void> {
    await this.#preparations.run(() => this.#prepare(writes))
    try {
      await apply()
    } catch (error) {
      // Nobody knows which writes took effect.
      this.#usage = undefined
      throw error
    }
    const usage = this.#usage
    if (usage === undefined) return
    for (const { bytes, applied, previousSize } of writes) {
      if (!applied) continue
      usage.bytes += (bytes?.length ?? 0) - (previousSize ?? 0)
      usage.objects += Number(bytes !== null) - Number(previousSize !== undefined)
    }
    // A figure can fall below zero only if it began as too low an estimate.
    if (usage.bytes <= 0 || usage.objects < 0) this.#usage = undefined
  }

  async current(): Promise<Usage> {
    const { folder, staging, timeLimit } = this.#parts
    // Two writers cannot both keep count, so while they share the folder every answer is a recount.
    if (this.#usage === undefined || (await staging.isShared())) return this.recount(timeLimit)
    const { bytes } = await sizeOf(folder, [...this.#changedFolders.keys()])
    this.#usage.bytes += [...this.#changedFolders.values()].reduce((rest, size) => rest - size, bytes)
    return this.#startFrom(this.#usage)
  }

  async recount(timeLimit: number): Promise<Usage> {
    await this.forget()
    return this.#startFrom(await usageFrom(undefined, this.#parts.folder, this.#parts.layout, timeLimit))
  }

  /** For changes that do not go through `record`. */
  async forget(): Promise<void> {
    this.#usage = undefined
    this.#changedFolders.clear()
    await this.#dropCache()
  }

  /**
   * Saves the figures if they are known and new. Resolves to `false` if the next opening must not take this one
   * for clean: another writer shares the folder, or no cache tells of the unflushed writes.
   */
  async save(): Promise<boolean> {
    const { staging } = this.#parts
    if (!this.#saved && this.#usage !== undefined && !(await staging.isShared())) {
      const usage = await this.current()
      await this.#writeCache(usage)
      const withCache = await this.current()
      if (withCache.bytes !== usage.bytes) await this.#writeCache(withCache)
      this.#saved = true
    }
    // Asked after writing: of two writers that save at once, at least one then sees the other.
    if (!(await staging.isShared())) return this.#saved || this.#unflushedSince === undefined
    this.#cacheMayExist = true
    await this.forget()
    return false
  }

  /** Flushes what this opening and earlier ones have left unflushed, so that a restart needs no recount. */
  async flush(): Promise<void> {
    const { folder, lost, unflushed = new Unflushed(folder, lost) } = this.#parts
    if (this.#inheritedUnflushed)
      await unflushed.addChanged(await this.#shards(), (this.#unflushedSince ?? 0) * 1000)
    await unflushed.flush()
    if (this.#unflushedSince !== undefined) this.#saved = false
    this.#unflushedSince = undefined
    this.#inheritedUnflushed = false
  }

  /** A killed writer leaves names that are not durable yet, and from now on they are counted and relied on. */
  async #adoptUnflushed(): Promise<void> {
    const { folder, unflushed } = this.#parts
    if (unflushed !== undefined) this.#unflushedSince = bootTime() - FILE_TIME_SLACK
    else {
      const folders = ['', ...(await this.#shards())]
      // A `Syncfs` made after the writes may miss their errors, so this only makes the single flushes quick.
      await folder.flushAll(folders.length, folder.watchWrites()).finally(() => folder.release())
      await folder.flushOrThrow('flushFolder', folders)
    }
  }

  async #shards(): Promise<string[]> {
    return shardsIn((await this.#parts.folder.list()).folders, this.#parts.layout)
  }

  /** One at a time, so that no group changes a folder before its old size has been noted. */
  async #prepare(writes: Attempt[]): Promise<void> {
    await this.#dropCache()
    if (this.#parts.unflushed !== undefined)
      this.#unflushedSince ??= Math.floor(Date.now() / 1000) - FILE_TIME_SLACK
    await this.#watch(writes.map(({ path }) => parentOf(path)))
  }

  async #startFrom(usage: Usage): Promise<Usage> {
    this.#usage = usage
    this.#changedFolders.clear()
    await this.#watch([''])
    return { ...usage }
  }

  async #watch(paths: string[]): Promise<void> {
    const { folder } = this.#parts
    const folders = [...new Set(paths)].filter((path) => !this.#changedFolders.has(path))
    const stats = await folder.disk.run(
      folders.map((path) => ({ op: 'stat', path: folder.at(path) }) as const),
    )
    for (const [at, stat] of stats.entries()) {
      if (stat instanceof Error) this.#usage = undefined
      else this.#changedFolders.set(folders[at] as string, stat?.size ?? 0)
    }
  }

  async #writeCache(usage: Usage): Promise<void> {
    const unflushedSince = this.#unflushedSince
    const unflushedBoot = unflushedSince === undefined ? undefined : bootTime()
    this.#cacheMayExist = true
    const bytes = formatCache({ ...usage, unflushedBoot, unflushedSince })
    await this.#parts.writer.write({ path: CACHE_FILE, bytes, mode: 0o666 })
  }

  async #dropCache(): Promise<void> {
    const { folder } = this.#parts
    this.#saved = false
    if (!this.#cacheMayExist) return
    await runOne(folder.disk, { op: 'unlink', path: folder.at(CACHE_FILE) })
    await runOne(folder.disk, { op: 'flushFolder', path: folder.path })
    this.#cacheMayExist = false
  }
}
