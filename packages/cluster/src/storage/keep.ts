import type { BlockFormats } from '@stowage/dag'
import { clientMessage } from '@stowage/http/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { type Completion, complete, UnmendedError } from './complete.js'
import type { Copies, Copy } from './copies.js'
import type { Storage } from './storage.js'

export type Fetch = Completion['fetch']

interface KeepOptions extends AbortOptions {
  storage: Storage
  copies: Copies
  formats: BlockFormats
  fetch: Fetch
  /** Whether it replaces the pins that an earlier cluster has made for this CID. */
  takesOver: boolean
}

/** Makes a copy whole, and pins it. Blocks that the storage already has are hashed like those that it fetches. */
export async function keep(
  copy: Copy,
  { storage, copies, formats, fetch, takesOver, signal }: KeepOptions,
): Promise<void> {
  const hold = storage.hold()
  try {
    const [outcome] = await Promise.allSettled([
      complete(copy, { storage, formats, fetch, hold, signal, checks: 'known-hashes' }),
    ])
    if (outcome.status === 'fulfilled') return await copies.keep(copy, { signal, takesOver })
    // Kubo can get what is missing from its network. But it repairs no damaged block, and skips a DAG that it has pinned.
    const isMissing = storage.isNetworked && !(outcome.reason instanceof UnmendedError)
    if (!isMissing || (await copies.has(copy, { signal }))) throw outcome.reason
    await copies.keep(copy, { signal, takesOver, fetches: true }).catch((cause) => {
      throw new Error(`${clientMessage(outcome.reason)} ${cause.message}`, { cause })
    })
  } finally {
    hold?.release()
  }
}
