import { randomBytes } from 'node:crypto'
import { hasCode } from '@stowage/datastore-core/internal'
import { runOne, vanished } from '@stowage/disk/internal'
import type { Folder } from './folder.js'

const BAYS = 32
const FILES_PER_BAY = 64

/**
 * Where files are written before they are renamed into place: one subfolder per open store.
 *
 * Whoever opens the store empties the whole area, as go-ds-flatfs does, and a clean close removes it. So the
 * area tells of a crash or of Kubo when it is found at open, and of a second writer when it changes later.
 */
export class Staging {
  readonly #folder: Folder
  readonly #name: string
  readonly #area: string
  readonly #id = randomBytes(8).toString('hex')
  #files = 0
  #bays: Promise<boolean> | undefined
  #made = false
  #disturbed = false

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
      throw vanished(this.#folder.path)
    const made = await runOne(disk, { op: 'mkdir', path: this.#own, mode })
    if (wasMade && made !== false) this.#disturbed = true
    this.#made = true
    this.#bays = undefined
  }

  /**
   * New names, relative to the store's folder. A folder takes one change at a time and is searched at each,
   * so large groups are spread over bays, where those can be made.
   */
  async names(count: number): Promise<string[]> {
    if (count > FILES_PER_BAY) this.#bays ??= this.#makeBays()
    const spread = count > FILES_PER_BAY && (await this.#bays)
    return Array.from({ length: count }, () => {
      const number = this.#files++
      const bay = spread ? `bay${Math.floor(number / FILES_PER_BAY) % BAYS}/` : ''
      return `${this.#name}/${this.#id}/${bay}${number}`
    })
  }

  /** Whether another writer has had the folder open at any time since this one opened it. */
  async isShared(): Promise<boolean> {
    const entries = await this.#entries()
    if (entries.some((name) => name !== this.#id)) this.#disturbed = true
    // The subfolder is put back so that the other writer learns of this one.
    if (this.#made && !entries.includes(this.#id)) await this.remake()
    return this.#disturbed
  }

  /** Best effort: the next open removes whatever stays. */
  async remove(): Promise<void> {
    await this.#folder.disk.run([{ op: 'removeTree', path: this.#own }])
    await this.#folder.disk.run([{ op: 'rmdir', path: this.#area }])
  }

  async #makeBays(): Promise<boolean> {
    const { disk, mode } = this.#folder
    const outcomes = await disk.run(
      Array.from({ length: BAYS }, (_, n) => ({ op: 'mkdir', path: `${this.#own}/bay${n}`, mode }) as const),
    )
    return outcomes.every((outcome) => typeof outcome === 'boolean')
  }

  async #entries(): Promise<string[]> {
    const listing = await runOne(this.#folder.disk, { op: 'list', path: this.#area })
    return listing === null ? [] : [...listing.files, ...listing.folders]
  }
}
