import { resolve } from 'node:path'
import { hasCode } from '@stowage/datastore-core/internal'
import {
  type Call,
  type Disk,
  missingPathError,
  type RangesRead,
  runOne,
  threadedDisk,
  tolerant,
} from '@stowage/disk/internal'
import { InvalidParametersError } from '@stowage/interface-datastore'
import { bytesOf } from './format/records.js'

export interface Range {
  file: string
  offset: number
  length: number
}

export const isDiskFull = (error: unknown): boolean => hasCode(error, 'ENOSPC', 'EDQUOT')

/** A store's folder, whose files are called by their names. */
export class Folder {
  readonly path: string
  readonly disk: Disk

  constructor(path: string, disk: Disk = threadedDisk) {
    if (typeof path !== 'string' || path === '' || path.includes('\0'))
      throw new InvalidParametersError(`A store needs the path of its folder, not ${JSON.stringify(path)}.`)
    this.path = resolve(path)
    this.disk = tolerant(disk)
  }

  at(file: string): string {
    return `${this.path}/${file}`
  }

  /** The names of its files and folders. */
  async list(): Promise<string[]> {
    const listing = await runOne(this.disk, { op: 'list', path: this.path })
    if (listing === null) throw missingPathError(this.path)
    return [...listing.files, ...listing.folders]
  }

  /** `undefined` if the file does not exist. */
  async read(file: string): Promise<Buffer | undefined> {
    const bytes = await runOne(this.disk, { op: 'read', path: this.at(file) })
    return bytes === null ? undefined : bytesOf(bytes)
  }

  /** `undefined` if the file does not exist. */
  async sizeOf(file: string): Promise<number | undefined> {
    return (await runOne(this.disk, { op: 'size', path: this.at(file) })) ?? undefined
  }

  async readRanges(wanted: readonly Range[]): Promise<RangesRead> {
    const names: string[] = []
    const ranges = new Float64Array(3 * wanted.length)
    for (let at = 0; at < wanted.length; at++) {
      const { file, offset, length } = wanted[at] as Range
      if (names.at(-1) !== file) names.push(file)
      ranges[3 * at] = names.length - 1
      ranges[3 * at + 1] = offset
      ranges[3 * at + 2] = length
    }
    const read = await runOne(this.disk, { op: 'readRanges', path: this.path, names, ranges })
    if (read === null) throw missingPathError(this.path)
    return read
  }

  /** Runs a call whose file has to exist. */
  async run(call: Call): Promise<void> {
    if ((await runOne(this.disk, call)) === null) throw missingPathError(call.path)
  }

  /** Runs calls in one trip, each only once the one before has succeeded. */
  async inOrder(...calls: Call[]): Promise<void> {
    if ((await runOne(this.disk, { op: 'inOrder', path: this.path, calls })) === null)
      throw missingPathError(`A file in ${this.path}`)
  }

  /** Makes a file anew. If that fails, no part of it is left to take up room. */
  async write(file: string, bytes: Uint8Array, flush: boolean): Promise<void> {
    await this.remove(file)
    try {
      await this.run({ op: 'write', path: this.at(file), bytes, mode: 0o666, flush })
    } catch (error) {
      await Promise.allSettled([this.remove(file)])
      throw error
    }
  }

  async remove(file: string): Promise<void> {
    await runOne(this.disk, { op: 'unlink', path: this.at(file) })
  }

  /** Makes the names of its files durable. */
  flush(): Promise<void> {
    return this.run({ op: 'flushFolder', path: this.path })
  }
}
