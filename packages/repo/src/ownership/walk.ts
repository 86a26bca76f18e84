import { lstatSync, readdirSync, realpathSync, type Stats, statSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { hasCode } from '@stowage/datastore-core/internal'
import { type Entry, openEntry } from './entries.js'
import { FILE_STORE, LINKED_FILE_STORE, type Owner, type Rule, STORE_FOLDER, TOP } from './rules.js'

const FILE_STORES = ['keys', 'keystore', 'damaged']

/** Work that yields after each file, so that its caller can let other work run, or not, as at an exit. */
export type Steps = Generator<void, void>

interface Pass {
  /** Folders that have changed since this time are looked into. */
  changedSince: number
  /** The inodes of the stores' folders, so that each is gone through once. */
  visited: Set<string>
}

const inodeOf = ({ dev, ino }: Stats): string => `${dev}:${ino}`
/** Some file systems round their times down to two seconds. */
const isSince = (time: number, since: number): boolean => time + (time % 1000 === 0 ? 2000 : 0) >= since

/** Finds root's files in another user's repo, and gives them to that user. */
export class OwnerWalk {
  readonly #repo: string
  readonly #owner: Owner
  readonly #since: number
  readonly #onFailure: (reason: string) => void
  /** Where the owner has had a store. The folder that replaces it is the owner's too. */
  readonly #ownersPlaces = new Set<string>()
  /** The folders of the block store and the datastore. Those that the spec names are added. */
  readonly stores: Set<string>

  /** `repo` has no links in it. Files count as new from `since`. */
  constructor(repo: string, owner: Owner, since: number, onFailure: (reason: string) => void) {
    this.#repo = repo
    this.#owner = owner
    this.#since = since
    this.#onFailure = onFailure
    this.stores = new Set([join(repo, 'blocks'), join(repo, 'datastore')])
  }

  /** With `Infinity`, it lists no shard folder that is the owner's, and so does not slow down as blocks are added. */
  *pass(changedSince: number): Steps {
    const pass = { changedSince, visited: new Set<string>() }
    for (const name of FILE_STORES) yield* this.#reporting(this.#fileStore(join(this.#repo, name), pass))
    for (const path of this.stores) yield* this.#reporting(this.#storeAndCopies(path, pass))
    yield* this.#reporting(this.#place(this.#repo, TOP, pass))
  }

  /** When the oldest flatfs writer began that has not closed its store, or `Infinity`. */
  unclosedSince(): number {
    let since = Infinity
    for (const staging of [...this.stores].map((store) => join(store, '.temp'))) {
      try {
        for (const name of readdirSync(staging))
          since = Math.min(since, lstatSync(join(staging, name)).birthtimeMs)
      } catch (error) {
        this.#report(error)
      }
    }
    return since
  }

  *#fileStore(path: string, pass: Pass): Steps {
    const real = realpathSync(path)
    yield* this.#place(real, real === path ? FILE_STORE : LINKED_FILE_STORE, pass)
  }

  *#storeAndCopies(path: string, pass: Pass): Steps {
    const real = realpathSync(path)
    yield* this.#newParents(dirname(real), pass)
    yield* this.#place(real, STORE_FOLDER, pass)
    // `convert` makes its copy beside the store.
    for (const name of readdirSync(dirname(real)))
      if (name.startsWith(`${basename(real)}.to-`))
        yield* this.#place(join(dirname(real), name), STORE_FOLDER, pass, real)
  }

  *#newParents(path: string, pass: Pass): Steps {
    const stats = lstatSync(path)
    if (stats.uid !== 0 || !isSince(stats.birthtimeMs, this.#since) || dirname(path) === path) return
    yield* this.#newParents(dirname(path), pass)
    yield* this.#place(path, STORE_FOLDER, pass)
  }

  /**
   * The owner writes the spec and the links, and could name any folder. So one of root's outside the repo is
   * given only if it is new, and lies in a folder of the owner's or replaces the owner's store.
   */
  *#place(real: string, rule: Rule, pass: Pass, replaces = real): Steps {
    const folder = openEntry(real)
    try {
      const { stats } = folder
      if (!stats.isDirectory() || folder.realPath() !== real || pass.visited.has(inodeOf(stats))) return
      pass.visited.add(inodeOf(stats))
      if (stats.uid === 0 && !real.startsWith(`${this.#repo}/`)) {
        if (!this.#isNew(stats)) return
        if (statSync(`${folder.path}/..`).uid !== this.#owner.uid && !this.#ownersPlaces.has(replaces))
          return this.#onFailure(`${real} lies in a folder of another user`)
      } else if (stats.uid !== 0 && stats.uid !== this.#owner.uid) return
      this.#ownersPlaces.add(real)
      yield* this.#contents(folder, '', rule, pass)
      this.#give(folder)
    } finally {
      folder.close()
    }
  }

  *#contents(folder: Entry, prefix: string, rule: Rule, pass: Pass): Steps {
    for (const name of readdirSync(folder.path)) {
      yield* this.#reporting(this.#entry(`${folder.path}/${name}`, prefix + name, rule, pass))
      yield
    }
  }

  *#entry(path: string, relative: string, rule: Rule, pass: Pass): Steps {
    if (!this.#concerns(lstatSync(path), relative, rule, pass)) return
    const entry = openEntry(path)
    try {
      if (!this.#concerns(entry.stats, relative, rule, pass)) return
      // The contents go first: a folder that is still root's tells the next walk to go on with them.
      if (entry.stats.isDirectory()) yield* this.#contents(entry, `${relative}/`, rule, pass)
      this.#give(entry)
    } finally {
      entry.close()
    }
  }

  /** Whether it is to be given, or is a folder of the owner's to look into. */
  #concerns(stats: Stats, path: string, rule: Rule, { changedSince, visited }: Pass): boolean {
    const isFolder = stats.isDirectory()
    // A file with a second name may be one from anywhere else.
    if (isFolder ? visited.has(inodeOf(stats)) : !stats.isFile() || stats.nlink !== 1) return false
    if (stats.uid === 0) return this.#isNew(stats) || rule.isNeeded(path, stats, this.#owner)
    return (
      isFolder && stats.uid === this.#owner.uid && (rule.enters(path) || isSince(stats.mtimeMs, changedSince))
    )
  }

  /** Not every file system records when a file was made. */
  #isNew(stats: Stats): boolean {
    return isSince(stats.birthtimeMs || stats.mtimeMs, this.#since)
  }

  /** A group that a folder has passed on to its files stays. */
  #give({ stats, chown }: Entry): void {
    if (stats.uid === 0) chown(this.#owner.uid, stats.gid === 0 ? this.#owner.gid : stats.gid)
  }

  /** One file's failure does not keep the rest from their owner. */
  *#reporting(steps: Steps): Steps {
    try {
      yield* steps
    } catch (error) {
      this.#report(error)
    }
  }

  /** A store may not exist, and an open one removes files at any time. */
  #report(error: unknown): void {
    if (!hasCode(error, 'ENOENT', 'ENOTDIR'))
      this.#onFailure((error as Error).message.replace(/ '\/proc\/self\/.*/s, ''))
  }
}
