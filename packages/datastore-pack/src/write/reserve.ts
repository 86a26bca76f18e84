import { randomBytes } from 'node:crypto'
import { type Folder, isDiskFull } from '../folder.js'
import { RESERVE } from '../format/file-names.js'
import type { Catalog } from '../state/catalog.js'

/** Enough for the deletes between two checkpoints, and for what the file system rounds up. */
const BASE_BYTES = 128 * 1024
const MAX_COPY_BYTES = 4 * 1024 * 1024
const MIN_STEP_BYTES = 64 * 1024
const MAX_WRITE_BYTES = 1024 * 1024
const MANIFEST_BYTES_PER_SEGMENT = 200

/**
 * A file that keeps some room on the disk. Deleting takes room before it gives any, so on a full disk that file is
 * given up for it. A put has to fill the file again first.
 */
export class Reserve {
  /** Whether the store is living on the room that the file had. */
  isReleased = false
  readonly #folder: Folder
  readonly #catalog: Catalog
  #size: number | undefined

  constructor(folder: Folder, catalog: Catalog) {
    this.#folder = folder
    this.#catalog = catalog
  }

  /** Brings the file to the size that the store needs. Rejects if the disk has no room for that. */
  async fill(): Promise<void> {
    const path = this.#folder.at(RESERVE)
    const wanted = this.#wantedBytes()
    if (this.#size === undefined) {
      const size = await this.#folder.sizeOf(RESERVE)
      if (size === undefined) await this.#folder.write(RESERVE, new Uint8Array(), false)
      this.#size = size ?? 0
    }
    // In few steps, since a put waits for each.
    const isShort = wanted - this.#size >= Math.max(MIN_STEP_BYTES, wanted / 4)
    while (isShort && this.#size < wanted) {
      const offset: number = this.#size
      // Zeros would take no room on a file system that compresses.
      const bytes = randomBytes(Math.min(wanted - offset, MAX_WRITE_BYTES))
      this.#size = undefined
      await this.#folder.run({ op: 'writeAt', path, offset, bytes })
      this.#size = offset + bytes.length
    }
    if (this.#size > 2 * wanted) {
      await this.#folder.run({ op: 'truncate', path, length: wanted })
      this.#size = wanted
    }
    this.isReleased = false
  }

  async release(): Promise<void> {
    this.isReleased = true
    this.#size = undefined
    await this.#folder.remove(RESERVE)
  }

  /** Runs work again with the reserve's room, if the disk is full. */
  async orRelease(work: () => Promise<void>): Promise<void> {
    try {
      await work()
    } catch (error) {
      if (!isDiskFull(error)) throw error
      await this.release()
      await work()
    }
  }

  /** Room for two manifests even when a quarter is lacking, and for compaction to move a 32nd of the store, or at least a record, in one step. */
  #wantedBytes(): number {
    let [manifest, bytes, record] = [0, 0, 0]
    for (const segment of this.#catalog.segments) {
      manifest += MANIFEST_BYTES_PER_SEGMENT + segment.count / 6
      bytes += segment.bytes
      record = Math.max(record, segment.bytes / (segment.count || 1))
    }
    return Math.ceil(BASE_BYTES + 3 * manifest + Math.min(Math.max(bytes / 32, record), MAX_COPY_BYTES))
  }
}
