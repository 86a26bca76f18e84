import { endianness } from 'node:os'
import { BaseDatastore, type Entry, type Write } from '@stowage/datastore-core'
import { describeKey, explain, throwIfAborted } from '@stowage/datastore-core/internal'
import type { Disk } from '@stowage/disk/internal'
import {
  type AbortOptions,
  InvalidValueError,
  type Key,
  OperationFailedError,
  type StorageFolder,
  type WriteProfile,
} from '@stowage/interface-datastore'
import { Folder } from './folder.js'
import { keyOf, MAX_KEY_BYTES, storedKeyOf } from './format/section.js'
import { checkRecords } from './read/check-records.js'
import { listKeys } from './read/list-keys.js'
import { LookupQueue } from './read/lookup-queue.js'
import { RecordReader, soundMatch } from './read/record-reader.js'
import { salvage } from './salvage.js'
import { Catalog } from './state/catalog.js'
import { IndexFiles } from './state/index-files.js'
import { JournalReader } from './state/journal-reader.js'
import { hasStore } from './write/recovery.js'
import { Writer } from './write/writer.js'

const SEGMENT_BYTES = 64 * 1024 * 1024
const MAX_VALUE_BYTES = 2 ** 30
/** For the longest key: its section's head, and its entries in the journal and the index, or a new segment's in the manifest. */
const MAX_RECORD_OVERHEAD = 1280
const DISK_BLOCK_BYTES = 4096

export interface PackOptions {
  /** Whether a write is flushed before it is acknowledged. With `false`, `sync()` flushes. The default is `true`. */
  sync?: boolean | undefined
  /** Refuses writes, takes no lock and changes nothing on disk, so another process may be writing meanwhile. */
  readOnly?: boolean | undefined
  /** @internal Stands in for the real disk in tests. */
  disk?: Disk | undefined
  /** @internal Lets tests seal and compact with little data. */
  segmentBytes?: number | undefined
}

interface Opened {
  catalog: Catalog
  indexFiles: IndexFiles
  reader: RecordReader
  lookups: LookupQueue
  /** A read-only store follows the journal, and any other writes it. */
  follower?: JournalReader
  writer?: Writer
}

/**
 * Appends blocks to a few large CAR files. Each write is atomic, and durable once acknowledged. A batch is not atomic
 * as a whole. Every value is checked against a checksum when it is read.
 */
export class PackDatastore extends BaseDatastore {
  /** The store's folder, as an absolute path. */
  readonly path: string
  readonly #folder: Folder
  readonly #options: PackOptions
  #opened: Opened | undefined

  constructor(path: string, options: PackOptions = {}) {
    PackDatastore.checkOptions('PackDatastore', options, {
      sync: 'boolean',
      readOnly: 'boolean',
      disk: 'any',
      segmentBytes: 'number',
    })
    const folder = new Folder(path, options.disk)
    super({
      label: `the packed store at ${folder.path}`,
      readOnly: options.readOnly,
      groupsAtOnce: 7,
      keyShape: { maxBytes: MAX_KEY_BYTES },
      abilities: {
        diskUsage: true,
        check: true,
        collectGarbage: !options.readOnly,
        quickCount: true,
        writeProfile: true,
        storageFolders: true,
      },
    })
    this.path = folder.path
    this.#folder = folder
    this.#options = { ...options }
  }

  /**
   * Makes a store that refuses to open whole again, from every record that can still be read. Blocks that were
   * deleted may come back. Resolves to the folder that keeps what it could not use, or to `undefined` for a sound store.
   */
  static async salvage(path: string): Promise<{ backup: string } | undefined> {
    const folder = new Folder(path)
    try {
      return await salvage(folder)
    } catch (error) {
      throw explain(error, OperationFailedError, `salvage the packed store at ${folder.path}`)
    }
  }

  get #store(): Opened {
    return this.#opened as Opened
  }

  protected override async _open(): Promise<void> {
    if (endianness() !== 'LE') throw new Error('it needs a little-endian machine')
    const { readOnly, sync = true, segmentBytes = SEGMENT_BYTES } = this.#options
    const folder = this.#folder
    const [catalog, indexFiles] = [new Catalog(), new IndexFiles(folder)]
    const follower = readOnly ? new JournalReader(folder, catalog, indexFiles) : undefined
    if (follower !== undefined) await hasStore(folder).then(() => follower.refresh())
    const writer = readOnly
      ? undefined
      : await Writer.open({ folder, catalog, indexFiles, sync, segmentBytes })
    const reader = new RecordReader(folder, catalog, follower)
    this.#opened = { catalog, indexFiles, reader, lookups: new LookupQueue(reader), follower, writer }
  }

  protected override async _close(): Promise<void> {
    const { writer } = this.#store
    this.#opened = undefined
    await writer?.close()
  }

  protected _get(key: Key): Promise<Uint8Array | undefined> {
    return this.#store.lookups.get(storedKeyOf(key))
  }

  protected override _getSize(key: Key): Promise<number | undefined> {
    return this.#store.lookups.getSize(storedKeyOf(key))
  }

  protected override async _getMany(keys: Key[]): Promise<Array<Uint8Array | undefined>> {
    const matches = await this.#store.reader.find(
      keys.map((key) => ({ key: storedKeyOf(key), withValue: true, mayShare: keys.length > 1 })),
    )
    return matches.map((found) => soundMatch(found)?.value)
  }

  protected _put(key: Key, value: Uint8Array): Promise<void> {
    return this._write([{ key, value }])
  }

  protected _delete(key: Key): Promise<void> {
    return this._write([{ key, value: null }])
  }

  protected override _write(writes: Write[]): Promise<void> {
    for (const { key, value } of writes) {
      if (value === null || value.length <= MAX_VALUE_BYTES) continue
      throw new InvalidValueError(
        `The value for ${describeKey(key)} has ${value.length} bytes, and a packed store takes at most 1 GiB.`,
      )
    }
    return (this.#store.writer as Writer).write(writes)
  }

  protected async *_iterate(): AsyncGenerator<Entry[]> {
    const { catalog, indexFiles, follower } = this.#store
    for await (const keys of listKeys(catalog, indexFiles, follower))
      yield keys.map((key) => ({ key: keyOf(key) }))
  }

  protected override async _sync(): Promise<void> {
    await this.#store.writer?.sync()
  }

  protected override async _diskUsage(): Promise<number> {
    return (await this._quickCount()).bytes
  }

  protected override async _quickCount(): Promise<{ entries: number; bytes: number; estimated: boolean }> {
    const { catalog, follower, writer } = this.#store
    await follower?.refresh()
    return {
      entries: catalog.segments.reduce((sum, { liveCount }) => sum + liveCount, 0),
      bytes: catalog.fileBytes + (writer?.journalBytes ?? follower?.position.length ?? 0),
      estimated: false,
    }
  }

  protected override _writeProfile(): WriteProfile {
    return {
      usageOverhead: MAX_RECORD_OVERHEAD,
      diskOverhead: MAX_RECORD_OVERHEAD + DISK_BLOCK_BYTES,
      reusesSpace: false,
      sharedMemory: true,
    }
  }

  protected override _storageFolders(): StorageFolder[] {
    return [{ path: this.path, format: 'pack' }]
  }

  /** Reads every record, and rejects if any is damaged. */
  protected override _check({ signal }: AbortOptions): Promise<void> {
    const { catalog, indexFiles, follower, reader } = this.#store
    return checkRecords(listKeys(catalog, indexFiles, follower), reader, () => throwIfAborted(signal))
  }

  protected override _collectGarbage({ signal }: AbortOptions): Promise<void> {
    return (this.#store.writer as Writer).collectGarbage(signal)
  }
}
