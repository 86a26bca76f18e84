import { resolve } from 'node:path'
import { BaseDatastore, type Entry, type Scan } from '@stowage/datastore-core'
import type { FailureClass } from '@stowage/datastore-core/internal'
import { CORRUPTION, folderSize, refuseOtherStore } from '@stowage/datastore-level/internal'
import {
  type AbortOptions,
  GetFailedError,
  HasFailedError,
  InvalidParametersError,
  Key,
  NotSupportedError,
  OpenFailedError,
  OperationFailedError,
  ReadOnlyError,
  type StorageFolder,
} from '@stowage/interface-datastore'
import type { Format } from './engine.js'
import { Damage, Overtaken, Unsupported } from './findings.js'
import { Folder } from './folder.js'
import { Follower } from './follower.js'
import { FrozenVersion, type SnapshotOptions, type TakeSnapshot } from './frozen-version.js'

export interface ReaderOptions {
  /** How many of the database's files may be open at once. The default is 64. */
  maxOpenFiles?: number | undefined
}

/**
 * Takes a reader that is open. After each call of the function that it gives, the reader answers as of that moment, whatever
 * the writer does next. That holds only within the ranges. A later call costs only what has changed.
 */
export let snapshotsOf: (reader: ReaderDatastore, options: SnapshotOptions) => TakeSnapshot

/** What the readers of all formats share: a read-only store that takes no lock, and follows a writer. */
export abstract class ReaderDatastore extends BaseDatastore {
  readonly #format: Format
  readonly #path: string
  readonly #maxOpenFiles: number
  #folder!: Folder
  #follower!: Follower

  static {
    snapshotsOf = (reader, options) => {
      const frozen = new FrozenVersion(reader.#follower, reader.#folder, options)
      return async (atMoment) => {
        const version = await frozen.take(atMoment).catch(reader.#failAs(OperationFailedError))
        reader.#follower = new Follower({ current: async () => version }, reader.#folder)
      }
    }
  }

  /** @internal */
  constructor(format: Format, path: string, options: ReaderOptions) {
    const store = new.target.name
    ReaderDatastore.checkOptions(store, options, { maxOpenFiles: 'number' })
    const { maxOpenFiles = 64 } = options
    if (typeof path !== 'string' || path === '')
      throw new InvalidParametersError(`${store} takes the path of a folder.`)
    if (!Number.isInteger(maxOpenFiles) || maxOpenFiles < 1)
      throw new InvalidParametersError(
        `maxOpenFiles must be a whole number of at least 1, not ${maxOpenFiles}.`,
      )
    super({
      label: `the ${format.name} at ${resolve(path)}`,
      readOnly: true,
      abilities: { ordered: true, diskUsage: true, check: true, storageFolders: true },
    })
    this.#format = format
    this.#path = resolve(path)
    this.#maxOpenFiles = maxOpenFiles
  }

  protected override async _open(): Promise<void> {
    await refuseOtherStore(this.#path, this.#format.kuboName)
    this.#folder = new Folder(this.#path, this.#maxOpenFiles)
    this.#follower = this.#newFollower()
    try {
      await this.#follower.open()
    } catch (error) {
      await this.#folder.close()
      throw this.#explain(error, OpenFailedError)
    }
  }

  protected override _close(): Promise<void> {
    // The old follower holds the cache and the logs.
    this.#follower = this.#newFollower()
    return this.#folder.close()
  }

  protected async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return (await this._getMany([key], options))[0]
  }

  protected override _getMany(keys: Key[], { signal }: AbortOptions): Promise<Array<Uint8Array | undefined>> {
    const names = keys.map((key) => key.toString('latin1'))
    return this.#follower.values(names, signal).catch(this.#failAs(GetFailedError))
  }

  protected override _getSize(key: Key, { signal }: AbortOptions): Promise<number | undefined> {
    return this.#follower.size(key.toString('latin1'), signal).catch(this.#failAs(GetFailedError))
  }

  protected override _has(key: Key, { signal }: AbortOptions): Promise<boolean> {
    return this.#follower.has(key.toString('latin1'), signal).catch(this.#failAs(HasFailedError))
  }

  protected async *_iterate(scan: Scan, { signal }: AbortOptions): AsyncGenerator<Entry[]> {
    try {
      for await (const { keys, values } of this.#follower.scan(scan, signal)) {
        const entries: Entry[] = []
        for (const [at, name] of keys.entries())
          if (isKey(name)) entries.push({ key: keyOf(name), value: values[at] })
        yield entries
      }
    } catch (error) {
      throw this.#explain(error, OperationFailedError)
    }
  }

  protected _put(): never {
    throw new ReadOnlyError(`The ${this.#format.name} at ${this.#path} is open only for reading.`)
  }

  protected _delete(): never {
    return this._put()
  }

  protected override _diskUsage(): Promise<number> {
    return folderSize(this.#path)
  }

  protected override _storageFolders(): StorageFolder[] {
    return [{ path: this.#path, format: this.#format.kuboName }]
  }

  /** Verifies every checksum of the files in use, whatever has been read of them before. */
  protected override _check({ signal }: AbortOptions): Promise<void> {
    return this.#newFollower().check(signal).catch(this.#failAs(OperationFailedError))
  }

  #newFollower(): Follower {
    return new Follower(this.#format.engine(this.#folder), this.#folder)
  }

  #failAs(Failure: FailureClass): (error: unknown) => Promise<never> {
    return (error) => Promise.reject(this.#explain(error, Failure))
  }

  #explain(error: unknown, Failure: FailureClass): unknown {
    const store = `The ${this.#format.name} at ${this.#path}`
    if (error instanceof Unsupported)
      return new NotSupportedError(
        `${store} uses ${error.message}, which Stowage does not read. Use the program that wrote it.`,
      )
    if (error instanceof Overtaken)
      return new Failure(
        `${store} cannot be read: ${error.message}. Try again when its writer is less busy.`,
        {
          cause: error,
        },
      )
    if (!(error instanceof Damage)) return error
    return (
      this.#format.damaged?.(this.#path, error.message, Failure) ??
      new Failure(`${store} is damaged: ${error.message}. Restore it from a backup.`, {
        cause: Object.assign(error, { code: CORRUPTION }),
      })
    )
  }
}

/** An engine has entries of its own, and another program may have stored a name that no key can reach. */
function isKey(name: string): boolean {
  return name[0] === '/' && (name.length === 1 || !name.endsWith('/'))
}

function keyOf(name: string): Key {
  return new Key(/[\x80-\xff]/.test(name) ? Buffer.from(name, 'latin1') : name)
}
