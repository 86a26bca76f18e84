import type { BlockFormats } from '@stowage/dag'
import { parseCid } from '@stowage/dag/internal'
import { hasCode } from '@stowage/datastore-core/internal'
import type { Fetcher } from '@stowage/gateway/internal'
import { clientMessage } from '@stowage/http/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { type Completion, complete, UnmendedError } from './complete.js'
import type { Copies, Copy } from './copies.js'
import type { Storage } from './storage.js'

/** Where the missing blocks of a copy come from. */
export type Supply = Pick<Fetcher, 'block'> & Partial<Fetcher>

interface KeepOptions extends AbortOptions {
  storage: Storage
  copies: Copies
  formats: BlockFormats
  supply: Supply
  /** Whether it replaces the pins that an earlier cluster has made for this CID. */
  takesOver: boolean
}

/**
 * Makes a copy whole, and pins it. Every block is read from the storage and hashed first, wherever it has come from.
 * Resolves to the size of the blocks, and to whether any had to be fetched.
 */
export async function keep(
  copy: Copy,
  { storage, copies, formats, supply, takesOver, signal }: KeepOptions,
): Promise<{ size: number; hasFetched: boolean }> {
  const { block, dag } = supply
  const hold = storage.hold()
  let hasFetched = false
  const noting = <T>(fetching: Promise<T>): Promise<T> => {
    hasFetched = true
    return fetching
  }
  const completion: Completion = {
    ...{ storage, formats, hold, signal, checks: 'known-hashes' },
    fetch: (cid) => noting(block(cid)),
    fetchDag:
      dag && !copy.direct ? () => noting(dag(parseCid(copy.cid), storage.blocks(formats), hold)) : undefined,
  }
  try {
    const [outcome] = await Promise.allSettled([complete(copy, completion)])
    if (outcome.status === 'fulfilled') {
      await copies.keep(copy, { signal, takesOver })
      return { size: outcome.value, hasFetched }
    }
    // Kubo can get what is missing from its network. But it repairs no damaged block, and skips a DAG that it has pinned.
    const { reason } = outcome
    const isMissing =
      storage.isNetworked && !(reason instanceof UnmendedError) && !hasCode(reason, 'ERR_LIMIT_EXCEEDED')
    if (!isMissing || (await copies.has(copy, { signal }))) throw reason
    await copies.keep(copy, { signal, takesOver, fetches: true }).catch((cause) => {
      throw new Error(`${clientMessage(reason)} ${cause.message}`, { cause })
    })
    return { size: await complete(copy, completion), hasFetched }
  } finally {
    hold?.release()
  }
}
