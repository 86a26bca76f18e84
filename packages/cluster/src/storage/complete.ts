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
  /** Reads and hashes raw leaves too, which are otherwise only looked for. */
  isThorough?: boolean | undefined
}

/** Walks a DAG, and fetches and stores each block that is missing or damaged. */
export async function complete(
  copy: Copy,
  { storage, formats, fetch, hold, isThorough, signal }: Completion,
): Promise<void> {
  const { links, hashes } = formats
  const depthOf = (cid: CID): number => (copy.direct || links.isLeaf(cid) ? 0 : Infinity)
  const visits = new Visits()
  const due: CID[] = [CID.parse(copy.cid)]

  async function visit(cid: CID): Promise<void> {
    await hold?.add(cid)
    const isLeaf = depthOf(cid) === 0
    if (isLeaf && !isThorough && (await storage.has(cid, { signal }))) return
    let bytes = isInline(cid) ? cid.multihash.digest : await storage.get(cid, { signal })
    const isDamaged = bytes !== undefined && (await hashes.match(cid.multihash, bytes)) === false
    if (bytes === undefined || isDamaged) {
      bytes = await fetch(cid)
      await storage.put(cid, bytes, { signal })
    }
    // Kubo does not write a block that it has.
    if (isDamaged && !(await hashes.check(cid, (await storage.get(cid, { signal })) ?? new Uint8Array())))
      throw new Error(
        `Block ${cid} is damaged, and the storage has not replaced it. Delete its file, and recover again.`,
      )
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
