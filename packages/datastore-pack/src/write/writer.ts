import type { Write } from '@stowage/datastore-core'
import { Mutex } from '@stowage/datastore-core/internal'
import { makeFolderDurably } from '@stowage/disk/internal'
import { Compactor } from '../compaction/compactor.js'
import { RecordReader } from '../read/record-reader.js'
import { JournalReader } from '../state/journal-reader.js'
import { Committer, type WriterParts } from './committer.js'
import { JournalWriter, type StoreParts } from './journal-writer.js'
import { lock } from './lock.js'
import { createStore, hasStore, recover } from './recovery.js'
import { Reserve } from './reserve.js'

export type WriterSettings = StoreParts & { sync: boolean }

/** The one holder of a store that may change it. */
export class Writer {
  readonly #parts: WriterParts
  readonly #committer: Committer
  readonly #compactor: Compactor
  readonly #unlock: () => Promise<void>

  /** Locks the store, makes it if there is none, and fills the catalog. */
  static async open(settings: WriterSettings): Promise<Writer> {
    const { folder, catalog, indexFiles } = settings
    await makeFolderDurably(folder.path, 0o777, folder.disk)
    // Before the lock too, whose file would be made in the folder of another store.
    await hasStore(folder)
    const unlock = await lock(folder)
    try {
      if (!(await hasStore(folder))) await createStore(folder)
      const reserve = new Reserve(folder, catalog)
      indexFiles.maySave = () => !reserve.isReleased
      const loader = new JournalReader(folder, catalog, indexFiles)
      await loader.refresh()
      const isOpenWhole = await recover(folder, catalog, loader.position)
      const journal = new JournalWriter(settings, loader.position, isOpenWhole)
      const reader = new RecordReader(folder, catalog)
      return new Writer({ ...settings, reader, journal, reserve, mutex: new Mutex() }, unlock)
    } catch (error) {
      await unlock()
      throw error
    }
  }

  private constructor(parts: WriterParts & WriterSettings, unlock: () => Promise<void>) {
    this.#parts = parts
    this.#committer = new Committer(parts, parts.sync)
    this.#compactor = new Compactor(parts)
    this.#unlock = unlock
  }

  get journalBytes(): number {
    return this.#parts.journal.bytes
  }

  write(writes: readonly Write[]): Promise<void> {
    this.#compactor.runSoon()
    return this.#committer.write(writes)
  }

  sync(): Promise<void> {
    const { mutex, reserve, journal } = this.#parts
    return mutex.run(() => reserve.orRelease(() => journal.flush()))
  }

  collectGarbage(signal: AbortSignal | undefined): Promise<void> {
    return this.#compactor.collect(signal)
  }

  async close(): Promise<void> {
    try {
      await this.#compactor.stop()
      await this.sync()
      await Promise.allSettled([this.#parts.journal.close()])
    } finally {
      await this.#unlock()
    }
  }
}
