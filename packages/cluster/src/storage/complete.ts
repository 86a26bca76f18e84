import { onEach, throwIfAborted } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Hold, Repo } from '@stowage/repo'
import { isInline, openingOf, Visits } from '@stowage/repo/internal'
import { CID } from 'multiformats/cid'
import type { Copy } from './copies.js'
import type { Storage } from './storage.js'

const BLOCKS_AT_ONCE = 8

/** Its hash functions and codecs. */
export type Formats = ReturnType<typeof openingOf>['dag']
export const formatsOf = (repo: Repo): Formats => openingOf(repo).dag

export interface Completion extends AbortOptions {
  storage: Storage
  formats: Formats
  /** Gives a block that has been checked against its CID, or rejects. */
  fetch(cid: CID): Promise<Uint8Array>
  hold?: Hold | undefined
  /**
   * With `presence`, raw leaves are only looked for. Otherwise every block is read and hashed, and one whose hash
   * function is unknown passes with `known-hashes` and is refused with `all-hashes`.
   */
  checks: 'presence' | 'known-hashes' | 'all-hashes'
}

/** The storage has wrong bytes for a block, and still has them. */
export class UnmendedError extends Error {}

/** Walks a DAG, and fetches and stores each block that is missing or damaged. */
export async function complete(
  copy: Copy,
  { storage, formats, fetch, hold, checks, signal }: Completion,
): Promise<void> {
  const { links, hashes } = formats
  const depthOf = (cid: CID): number => (copy.direct || links.isLeaf(cid) ? 0 : Infinity)
  const visits = new Visits()
  const due: CID[] = [CID.parse(copy.cid)]

  const matches = (cid: CID, bytes: Uint8Array): Promise<boolean | undefined> =>
    checks === 'all-hashes' ? hashes.check(cid, bytes) : hashes.match(cid.multihash, bytes)

  async function replace(cid: CID): Promise<Uint8Array> {
    const bytes = await fetch(cid)
    await storage.put(cid, bytes, { signal })
    return bytes
  }

  async function mend(cid: CID): Promise<Uint8Array> {
    const bytes = await replace(cid).catch((cause) => {
      throwIfAborted(signal)
      throw new UnmendedError(`Block ${cid} is damaged. ${cause.message}`, { cause })
    })
    // Kubo does not write a block that it has.
    if (await hashes.check(cid, (await storage.get(cid, { signal })) ?? new Uint8Array())) return bytes
    throw new UnmendedError(
      `Block ${cid} is damaged, and the storage has not replaced it. Delete its file, and recover again.`,
    )
  }

  async function visit(cid: CID): Promise<void> {
    await hold?.add(cid)
    const isLeaf = depthOf(cid) === 0
    if (isLeaf && checks === 'presence' && (await storage.has(cid, { signal }))) return
    let bytes = isInline(cid) ? cid.multihash.digest : await storage.get(cid, { signal })
    if (bytes === undefined) bytes = await replace(cid)
    else if ((await matches(cid, bytes)) === false) bytes = await mend(cid)
    if (!isLeaf) for (const link of links.of(cid, bytes).reverse()) due.push(link)
  }

  while (due.length > 0) {
    throwIfAborted(signal)
    await onEach(
      due.splice(-BLOCKS_AT_ONCE).filter((cid) => visits.isNew(cid, depthOf(cid))),
      visit,
    )
  }
}

/** Whether no block of a DAG is missing or damaged. It changes nothing, and rejects if it cannot tell. */
export async function isWhole(copy: Copy, options: Omit<Completion, 'fetch' | 'hold'>): Promise<boolean> {
  const lacking = new Error('A block is missing or damaged.')
  try {
    await complete(copy, { ...options, fetch: () => Promise.reject(lacking) })
    return true
  } catch (error) {
    if (error === lacking || error instanceof UnmendedError) return false
    throw error
  }
}
