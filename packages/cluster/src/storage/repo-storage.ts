import { hasCode, unlessMissing } from '@stowage/datastore-core/internal'
import { freeBytesAt } from '@stowage/disk/internal'
import { type AbortOptions, NotSupportedError } from '@stowage/interface-datastore'
import type { Hold, Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import type { CID } from 'multiformats/cid'
import type { LocalPin, Storage } from './storage.js'

export class RepoStorage implements Storage {
  readonly isNetworked = false
  readonly repinsSafely = true
  readonly #repo: Repo

  constructor(repo: Repo) {
    this.#repo = repo
  }

  async identity(): Promise<{ id: string; addresses: string[] }> {
    return { id: String(await this.#repo.config.get('Identity.PeerID')), addresses: [] }
  }

  async space(options: AbortOptions): Promise<{ free: number; max: number }> {
    const { storageMax, repoSize } = await this.#repo.stat(options)
    return { free: Math.min(storageMax - repoSize, await freeBytesAt(this.#repo.path)), max: storageMax }
  }

  hold(): Hold {
    return this.#repo.hold()
  }

  blocks(): Repo {
    return this.#repo
  }

  has(cid: CID, options: AbortOptions): Promise<boolean> {
    return this.#repo.blocks.has(cid, options)
  }

  async get(cid: CID, options: AbortOptions): Promise<Uint8Array | undefined> {
    try {
      return await unlessMissing(this.#repo.blocks.get(cid, options))
    } catch (error) {
      // Another peer's copy then takes its place, as it does that of a file on a bad sector.
      if (hasCode(error, 'ERR_DAMAGED_BLOCK') || hasCode((error as Error).cause, 'EIO')) return undefined
      throw error
    }
  }

  async put(cid: CID, bytes: Uint8Array, options: AbortOptions): Promise<void> {
    await this.#repo.blocks.put(cid, bytes, options)
  }

  async *pins({ signal }: AbortOptions, cid?: CID): AsyncGenerator<LocalPin> {
    for (const type of ['recursive', 'direct'] as const) {
      for await (const pin of this.#repo.pins.ls({ type, cid, signal }))
        yield { cid: pin.cid, name: pin.name, direct: type === 'direct' }
    }
  }

  async pinOf(cid: CID, options: AbortOptions): Promise<LocalPin | undefined> {
    for await (const pin of this.pins(options, cid)) return pin
    return undefined
  }

  async pin({ cid, name, direct }: LocalPin, { signal }: AbortOptions): Promise<void> {
    try {
      await this.#repo.pins.add(cid, { name, recursive: !direct, signal })
    } catch (error) {
      // An aborted pin may still be written, after the caller has looked for it. A CID's changes take effect in call
      // order, so a removal that matches no name waits for that write.
      if (signal?.aborted) await this.unpin({ cid, name: '', direct })
      throw error
    }
  }

  async pinAll(cids: CID[], { name, direct }: Omit<LocalPin, 'cid'>, hold: Hold | undefined): Promise<void> {
    await this.#repo.pins.addAll(cids, { name, recursive: !direct, hold })
  }

  async unpin({ cid, name }: LocalPin): Promise<void> {
    await unlessMissing(this.#repo.pins.rm(cid, { name: name ?? '' }))
  }

  async resolve(path: string, options: AbortOptions): Promise<string> {
    if (path.startsWith('/ipns/'))
      throw new NotSupportedError('Only a peer with Kubo resolves IPNS names. Give a CID.')
    return String((await unixfs(this.#repo).resolve(path.replace(/^\/ipld\//, '/ipfs/'), options)).cid)
  }

  async *gc(options: AbortOptions): AsyncGenerator<string> {
    for await (const { cid } of this.#repo.gc(options)) yield String(cid)
  }
}
