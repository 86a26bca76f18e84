import { throwIfAborted } from '@stowage/datastore-core/internal'
import { clientMessage } from '@stowage/http/internal'
import { type AbortOptions, OperationFailedError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Parts } from '../peer/parts.js'
import type { Pin } from '../state/pin.js'

/** Gives bytes that have been checked against their CID. */
export type ReadBlock = (cid: CID) => Promise<Uint8Array>

/** Reads the blocks of a pin from this peer's storage, or else from the other peers. It stores none. */
export function blocksOfPin(
  { repo, storage, tracker, sources, settings }: Parts,
  pin: Pin,
  { signal }: AbortOptions,
): ReadBlock {
  const { formats } = repo.blocks
  let fetch: ReadBlock | undefined
  let hasToldOfFault = false

  /** A repair hashes the whole copy, so none is queued behind one that is under way. */
  async function mendOwnCopy(): Promise<void> {
    const [report] = await tracker.reports([pin.cid], { signal })
    if (report?.status === 'pinned') tracker.mend(pin.cid)
  }

  async function ownBlock(cid: CID): Promise<Uint8Array | undefined> {
    const [stored] = await Promise.allSettled([storage.get(cid, { signal })])
    throwIfAborted(signal)
    const bytes = stored.status === 'fulfilled' ? stored.value : undefined
    if (bytes !== undefined && (await formats.check(cid, bytes))) return bytes
    if (hasToldOfFault) return undefined
    hasToldOfFault = true
    if (stored.status === 'rejected') settings.onError(stored.reason)
    else await mendOwnCopy()
    return undefined
  }

  return async (cid) => {
    const bytes = await ownBlock(cid)
    if (bytes !== undefined) return bytes
    fetch ??= sources.reader(pin, { signal })
    // The block is pinned, so whatever the failure, it must not read as an absence.
    return await fetch(cid).catch((cause) => {
      throwIfAborted(signal)
      throw new OperationFailedError(`Cannot read the pin ${pin.cid} now. ${clientMessage(cause)}`, { cause })
    })
  }
}
