import { BaseDatastore, type Entry, type Scan, type StoreTraits, type Write } from '@stowage/datastore-core'
import { hasCode } from '@stowage/datastore-core/internal'
import type { Disk } from '@stowage/disk/internal'
import type { Key } from '@stowage/interface-datastore'
import type { Attempt } from './atomic-write.js'
import { CommitQueue, GROUPS_AT_ONCE } from './commit-queue.js'
import { FileReader } from './file-reader.js'
import type { Folder } from './folder.js'
import type { Layout } from './layout.js'
import { LostWrites } from './lost-writes.js'
import { Unflushed } from './unflushed.js'
import { walk } from './walk.js'

const PAGE_KEYS = 256

export interface FileStoreOptions {
  /** Whether a write is flushed before it is acknowledged. With `false`, `sync()` flushes. The default is `true`. */
  sync?: boolean | undefined
  /** Refuses writes and changes nothing on disk, so another process may be writing meanwhile. */
  readOnly?: boolean | undefined
  /** On Linux, lets many writes share one flush of the whole file system. The default is `true`. */
  syncfs?: boolean | undefined
  /** @internal Stands in for the real disk in tests. */
  disk?: Disk | undefined
}

/** @internal */
export const FILE_STORE_OPTIONS = {
  sync: 'boolean',
  syncfs: 'boolean',
  readOnly: 'boolean',
  disk: 'any',
} as const

/** What the stores with one file per key have in common: reads, listing, and the queue for writes. */
export abstract class FileDatastore extends BaseDatastore {
  /** The store's folder, as an absolute path. */
  readonly path: string
  /** @internal */
  protected readonly folder: Folder
  /** @internal */
  protected readonly queue = new CommitQueue(async (writes) => {
    await this.commit(writes)
    await this.lost.record(writes)
  })
  /** @internal */
  protected readonly lost: LostWrites
  /** @internal Only set with `sync: false`. */
  protected readonly unflushed: Unflushed | undefined
  /** @internal */
  protected readonly reader: FileReader

  /** @internal */
  constructor(folder: Folder, { sync = true, readOnly }: FileStoreOptions, traits: StoreTraits) {
    super({ ...traits, readOnly, groupsAtOnce: GROUPS_AT_ONCE })
    this.path = folder.path
    this.folder = folder
    this.lost = new LostWrites(folder)
    this.unflushed = sync ? undefined : new Unflushed(folder, this.lost)
    this.reader = new FileReader(folder)
  }

  /** @internal */
  protected abstract readonly layout: Layout
  /** @internal */
  protected abstract commit(writes: Attempt[]): Promise<void>

  /** @internal The mode of a new file, before the umask. */
  protected modeOf(_key: Key): number {
    return 0o666
  }

  protected override _refuseKey(key: Key): string | undefined {
    return this.layout.refuse(key)
  }

  protected async _get(key: Key): Promise<Uint8Array | undefined> {
    return this.#found(await this.reader.run('read', this.layout.pathOf(key)))
  }

  protected override async _getSize(key: Key): Promise<number | undefined> {
    return this.#found(await this.reader.run('size', this.layout.pathOf(key)))
  }

  protected override async _has(key: Key): Promise<boolean> {
    return this.#found(await this.reader.run('size', this.layout.pathOf(key))) !== undefined
  }

  protected override _getMany(keys: Key[]): Promise<Array<Uint8Array | undefined>> {
    return Promise.all(keys.map((key) => this._get(key)))
  }

  protected _put(key: Key, value: Uint8Array): Promise<void> {
    return this._write([{ key, value }])
  }

  protected _delete(key: Key): Promise<void> {
    return this._write([{ key, value: null }])
  }

  protected override _write(writes: Write[]): Promise<void> {
    return this.queue.write(
      writes.map(({ key, value }) => ({
        path: this.layout.pathOf(key),
        bytes: value,
        mode: this.modeOf(key),
      })),
    )
  }

  protected async *_iterate(scan: Pick<Scan, 'start' | 'end'>): AsyncGenerator<Entry[]> {
    for await (const listings of walk(this.folder, (folder) => this.layout.enters(folder, scan))) {
      let page: Entry[] = []
      for (const { path, files } of listings) {
        for (const name of files) {
          const key = this.layout.keyOf(path, name)
          if (key === undefined || page.push({ key }) < PAGE_KEYS) continue
          yield page
          page = []
        }
      }
      yield page
    }
  }

  protected override async _sync(): Promise<void> {
    const { unflushed } = this
    if (unflushed !== undefined) await this.queue.exclusive(() => unflushed.flush())
    else if (this.lost.mayExist) await this.queue.exclusive(() => this.lost.assertNone())
  }

  /** @internal The last step of closing. */
  protected async release(): Promise<void> {
    this.folder.release()
    await this.lost.save()
  }

  #found<T>(outcome: T | null | NodeJS.ErrnoException): T | undefined {
    if (!(outcome instanceof Error)) return outcome ?? undefined
    if (this.layout.sharesFolder && hasCode(outcome, 'EISDIR')) return undefined
    throw outcome
  }
}
