import { runOne } from '@stowage/disk/internal'
import type { AbortOptions, Key } from '@stowage/interface-datastore'
import { AtomicWriter, type Attempt } from './files/atomic-write.js'
import { FILE_STORE_OPTIONS, FileDatastore, type FileStoreOptions } from './files/file-datastore.js'
import { Folder } from './files/folder.js'
import { Staging } from './files/staging.js'
import { MAX_PATH_KEY_BYTES, OWN_NAMES, PathLayout, type PathNaming } from './path-layout.js'

const STAGING = `${OWN_NAMES}-temp`
const PORTABLE_MARKER = `${OWN_NAMES}-portable`

export interface FsDatastoreOptions extends FileStoreOptions {
  /** Keeps `/name` in the file `name`, with no extension, and leaves subfolders alone. `/a/b` is `a%2Fb`. */
  flat?: boolean | undefined
  /** Top-level files and folders that the store must never touch. A key of such a name gets another file. */
  reserved?: readonly string[] | undefined
  /** The mode of new files, before the umask. The default is 0o666. */
  fileMode?: number | ((key: Key) => number) | undefined
  /** The mode of new folders, before the umask. The default is 0o777. */
  folderMode?: number | undefined
}

/** A store in which a key's path is its file's path: `/a/b` is `a/b.data`. Writes are atomic and durable. */
export class FsDatastore extends FileDatastore {
  /** @internal */
  protected layout: PathLayout
  readonly #options: FsDatastoreOptions
  readonly #naming: PathNaming
  #staging: Staging
  #writer: AtomicWriter

  constructor(path: string, options: FsDatastoreOptions = {}) {
    FsDatastore.checkOptions('FsDatastore', options, {
      ...FILE_STORE_OPTIONS,
      flat: 'boolean',
      reserved: 'any',
      fileMode: 'any',
      folderMode: 'number',
    })
    const { disk, syncfs, folderMode, flat = false, reserved = [] } = options
    const folder = new Folder(path, { disk, syncfs, mode: folderMode })
    super(folder, options, {
      label: `the file store at ${folder.path}`,
      abilities: { diskUsage: true },
      keyShape: { maxBytes: MAX_PATH_KEY_BYTES },
    })
    this.#options = { ...options }
    // A flat store shares its folder with other files, so it cannot leave a marker, and always uses portable names.
    this.#naming = { flat, portable: flat, reserved: [...reserved] }
    this.layout = new PathLayout(this.#naming)
    this.#staging = new Staging(folder, STAGING)
    this.#writer = new AtomicWriter(folder, this.#staging)
  }

  protected override async _open(): Promise<void> {
    const { readOnly } = this.#options
    if (!readOnly) {
      await this.folder.create()
      this.#staging = new Staging(this.folder, STAGING)
      this.#writer = new AtomicWriter(this.folder, this.#staging)
      await this.#staging.clear()
      await this.lost.load()
    }
    const { files, folders } = await this.folder.list()
    if (this.#naming.flat) return
    const isNew = !readOnly && files.length === 0 && folders.every((name) => name === STAGING)
    const portable = files.includes(PORTABLE_MARKER) || (isNew && (await this.#markIfCaseInsensitive()))
    this.layout = new PathLayout({ ...this.#naming, portable })
  }

  protected override async _close(): Promise<void> {
    if (!this.#options.readOnly) await this.#staging.remove()
    await this.release()
  }

  /** The bytes of all values. This looks at every file. */
  protected override async _diskUsage(options: AbortOptions): Promise<number> {
    let total = 0
    for await (const page of this._iterate({ start: '/', end: '0' })) {
      if (options.signal?.aborted) break
      for (const size of await Promise.all(page.map(({ key }) => this._getSize(key)))) total += size ?? 0
    }
    return total
  }

  /** @internal */
  protected commit(writes: Attempt[]): Promise<void> {
    return this.#writer.apply(writes, this.unflushed)
  }

  /** @internal */
  protected override modeOf(key: Key): number {
    const { fileMode = 0o666 } = this.#options
    return typeof fileMode === 'function' ? fileMode(key) : fileMode
  }

  // The marker, not the disk, decides the names from then on, so the folder can be moved to any other disk.
  async #markIfCaseInsensitive(): Promise<boolean> {
    const { disk, mode } = this.folder
    // A disk too full for the probe has no room for a first entry either, and the next open asks again.
    await disk.run([{ op: 'mkdir', path: this.folder.at(STAGING), mode }])
    if ((await runOne(disk, { op: 'stat', path: this.folder.at(STAGING.toUpperCase()) })) === null)
      return false
    await this.#writer.write({ path: PORTABLE_MARKER, bytes: new Uint8Array(0), mode: 0o666 })
    return true
  }
}
