import type { BlockFormats } from '@stowage/dag'
import type { Step } from '@stowage/dag/internal'
import { parseCid, rootAt, walk } from '@stowage/dag/internal'
import { onEach, slices, throwIfAborted } from '@stowage/datastore-core/internal'
import { clientMessage } from '@stowage/http/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { Hold } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import type { Copy } from './copies.js'
import type { Storage } from './storage.js'

const BLOCKS_AT_ONCE = 8

export interface Completion extends AbortOptions {
  storage: Storage
  formats: BlockFormats
  /** Gives a block that has been checked against its CID, or rejects. */
  fetch(cid: CID): Promise<Uint8Array>
  /** Stores all that is missing of the DAG, sooner than `fetch` would. It is called once, for the first such block. */
  fetchDag?: (() => Promise<void>) | undefined
  hold?: Hold | undefined
  /**
   * With `presence`, raw leaves are only looked for. Otherwise every block is read and hashed, and one whose hash
   * function is unknown passes with `known-hashes` and is refused with `all-hashes`.
   */
  checks: 'presence' | 'known-hashes' | 'all-hashes'
}

/** The storage has wrong bytes for a block, and still has them. */
export class UnmendedError extends Error {}

/** Walks a DAG, and fetches and stores each block that is missing or damaged. Resolves to the bytes that it has read. */
export async function complete(
  copy: Copy,
  { storage, formats, fetch, fetchDag, hold, checks, signal }: Completion,
): Promise<number> {
  const matches = (cid: CID, bytes: Uint8Array): Promise<boolean | undefined> =>
    checks === 'all-hashes' ? formats.check(cid, bytes) : formats.matches(cid, bytes)

  async function replace(cid: CID): Promise<Uint8Array> {
    const bytes = await fetch(cid)
    await storage.put(cid, bytes, { signal })
    return bytes
  }

  async function mend(cid: CID): Promise<Uint8Array> {
    const bytes = await replace(cid).catch((cause) => {
      throwIfAborted(signal)
      throw new UnmendedError(`Block ${cid} is damaged. ${clientMessage(cause)}`, { cause })
    })
    // Kubo does not write a block that it has.
    if (await formats.check(cid, (await storage.get(cid, { signal })) ?? new Uint8Array())) return bytes
    throw new UnmendedError(
      `Block ${cid} is damaged, and the storage has not replaced it. Delete its file, and recover again.`,
    )
  }

  let fetching: Promise<void> | undefined
  async function stored(cid: CID): Promise<Uint8Array | undefined> {
    const bytes = await storage.get(cid, { signal })
    if (bytes !== undefined || fetchDag === undefined) return bytes
    fetching ??= fetchDag()
    await fetching
    return await storage.get(cid, { signal })
  }

  let size = 0
  async function find(cid: CID): Promise<Uint8Array> {
    let bytes = await stored(cid)
    if (bytes === undefined) bytes = await replace(cid)
    else if ((await matches(cid, bytes)) === false) bytes = await mend(cid)
    size += bytes.length
    return bytes
  }

  async function checkLeaf({ cid }: Step): Promise<void> {
    if (checks !== 'presence' || !(await storage.has(cid, { signal }))) await find(cid)
  }

  const steps = walk(
    { formats, hashOnRead: true, find },
    [[rootAt(parseCid(copy.cid), copy.direct ? 0 : Infinity)]],
    {
      signal,
      readsAtOnce: BLOCKS_AT_ONCE,
      before: ({ cid }) => hold?.add(cid),
      async checkLeaves(leaves) {
        for (const some of slices(leaves, BLOCKS_AT_ONCE)) await onEach(some, checkLeaf)
      },
    },
  )
  // `find` mends what it can and rejects otherwise, so any fault has a cause.
  for await (const page of steps) for (const { fault } of page) if (fault !== undefined) throw fault.cause
  return size
}

/** Whether no block of a DAG is missing or damaged. It changes nothing, and rejects if it cannot tell. */
export async function isWhole(
  copy: Copy,
  options: Omit<Completion, 'fetch' | 'fetchDag' | 'hold'>,
): Promise<boolean> {
  const lacking = new Error('A block is missing or damaged.')
  try {
    await complete(copy, { ...options, fetch: () => Promise.reject(lacking) })
    return true
  } catch (error) {
    if (error === lacking || error instanceof UnmendedError) return false
    throw error
  }
}
