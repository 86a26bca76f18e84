import { encodingOf, unlessMissing } from '@stowage/datastore-core/internal'
import { type Datastore, Key } from '@stowage/interface-datastore'
import { pathIn } from './paths.js'

export const ROOT_FILES = ['config', 'version', 'datastore_spec', 'api', 'gateway'] as const
export type RootFileName = (typeof ROOT_FILES)[number]

/** These announce a running node, and Kubo's command line would try to reach it. */
export const ADDRESS_FILES = ['api', 'gateway'] as const

/** Lends out the root's files, whether the repo is open or not. Calls run one at a time, in order. */
export interface RootAccess {
  read<T>(work: (files: RootFiles) => Promise<T>): Promise<T>
  /** Holds the repo's lock throughout. */
  write<T>(work: (files: RootFiles) => Promise<T>): Promise<T>
}

export type FileStore = Pick<Datastore, 'has' | 'get' | 'put' | 'delete' | 'sync'>

/** The small text files at the top of a repo. Each write is atomic, because the store's are. */
export class RootFiles {
  readonly repoPath: string
  readonly #store: FileStore

  constructor(repoPath: string, store: FileStore) {
    this.repoPath = repoPath
    this.#store = store
  }

  pathOf(name: RootFileName): string {
    return pathIn(this.repoPath, name)
  }

  has(name: RootFileName): Promise<boolean> {
    return this.#store.has(new Key(name))
  }

  bytes(name: RootFileName): Promise<Uint8Array | undefined> {
    return unlessMissing(this.#store.get(new Key(name)))
  }

  /** The trimmed text. What cannot be decoded shows as U+FFFD, for the caller's parser to refuse. */
  async text(name: RootFileName): Promise<string | undefined> {
    const bytes = await this.bytes(name)
    return bytes && new TextDecoder(encodingOf(bytes)).decode(bytes).trim()
  }

  /** Durable even in a repo with `sync: false`: a repo without these files cannot be opened at all. */
  async write(name: RootFileName, text: string): Promise<void> {
    await this.#store.put(new Key(name), new TextEncoder().encode(text))
    await this.#store.sync()
  }

  delete(name: RootFileName): Promise<void> {
    return this.#store.delete(new Key(name))
  }
}
