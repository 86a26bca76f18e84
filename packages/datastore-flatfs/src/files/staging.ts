import { randomBytes } from 'node:crypto'
import { hasCode } from '@stowage/datastore-core/internal'
import { missingPathError, runOne } from '@stowage/disk/internal'
import type { Folder } from './folder.js'

const SUBFOLDERS = 32
const FILES_PER_SUBFOLDER = 64

/**
 * Where files are written before they are renamed into place: one subfolder per open store.
 *
 * Whoever opens the store empties the whole area, as go-ds-flatfs does, and a clean close removes it. So an
 * area that exists at open means a crash or Kubo, and one that changes later means a second writer.
 */
export class Staging {
  readonly #folder: Folder
  readonly #name: string
  readonly #area: string
  readonly #id = randomBytes(8).toString('hex')
  #files = 0
  #subfolders: Promise<boolean> | undefined
  #made = false
  #sawOtherWriter = false

  constructor(folder: Folder, name: string) {
    this.#folder = folder
    this.#name = name
    this.#area = folder.at(name)
  }

  get #own(): string {
    return `${this.#area}/${this.#id}`
  }

  async exists(): Promise<boolean> {
    return (await runOne(this.#folder.disk, { op: 'stat', path: this.#area })) !== null
  }

  /** Removes what interrupted writes left. The area itself stays, in case this process crashes as well. */
  async clear(): Promise<void> {
    const { disk } = this.#folder
    const leftovers = (await this.#entries()).map(
      (name) => ({ op: 'removeTree', path: `${this.#area}/${name}` }) as const,
    )
    for (const outcome of await disk.run(leftovers)) {
      // A folder that fills while it is removed has a live writer, which `isShared` will find.
      if (outcome instanceof Error && !hasCode(outcome, 'ENOTEMPTY')) throw outcome
    }
  }

  async prepare(): Promise<void> {
    if (!this.#made) await this.remake()
  }

  async remake(): Promise<void> {
    const { disk, mode } = this.#folder
    const wasMade = this.#made
    if ((await runOne(disk, { op: 'mkdir', path: this.#area, mode })) === null)
      throw missingPathError(this.#folder.path)
    const made = await runOne(disk, { op: 'mkdir', path: this.#own, mode })
    if (wasMade && made !== false) this.#sawOtherWriter = true
    this.#made = true
    this.#subfolders = undefined
  }

  /**
   * New names, relative to the store's folder. The kernel locks and searches a folder for each change,
   * so large groups are spread over subfolders, where those can be made.
   */
  async names(count: number): Promise<string[]> {
    if (count > FILES_PER_SUBFOLDER) this.#subfolders ??= this.#makeSubfolders()
    const spread = count > FILES_PER_SUBFOLDER && (await this.#subfolders)
    return Array.from({ length: count }, () => {
      const number = this.#files++
      const subfolder = spread ? `part${Math.floor(number / FILES_PER_SUBFOLDER) % SUBFOLDERS}/` : ''
      return `${this.#name}/${this.#id}/${subfolder}${number}`
    })
  }

  /** Whether another writer has had the folder open at any time since this one opened it. */
  async isShared(): Promise<boolean> {
    const entries = await this.#entries()
    if (entries.some((name) => name !== this.#id)) this.#sawOtherWriter = true
    // The subfolder is put back so that the other writer learns of this one.
    if (this.#made && !entries.includes(this.#id)) await this.remake()
    return this.#sawOtherWriter
  }

  /** Best effort: the next open removes whatever stays. */
  async remove(): Promise<void> {
    await this.#folder.disk.run([{ op: 'removeTree', path: this.#own }])
    await this.#folder.disk.run([{ op: 'rmdir', path: this.#area }])
  }

  async #makeSubfolders(): Promise<boolean> {
    const { disk, mode } = this.#folder
    const outcomes = await disk.run(
      Array.from(
        { length: SUBFOLDERS },
        (_, n) => ({ op: 'mkdir', path: `${this.#own}/part${n}`, mode }) as const,
      ),
    )
    return outcomes.every((outcome) => typeof outcome === 'boolean')
  }

  async #entries(): Promise<string[]> {
    const listing = await runOne(this.#folder.disk, { op: 'list', path: this.#area })
    return listing === null ? [] : [...listing.files, ...listing.folders]
  }
}
