import { setTimeout as sleep } from 'node:timers/promises'
import { jsonIn } from '@stowage/http/internal'
import type { Parts } from '../peer/parts.js'
import { keyIn, PEERS, update } from '../state/records.js'
import type { Member } from '../state/roster.js'

/** Keeps the `capacity` in this peer's record up to date. It reaches the shared store only when that has changed. */
export async function publishCapacity(parts: Parts, signal: AbortSignal): Promise<never> {
  const { id, store, roster, settings } = parts
  for (; ; await sleep(settings.peerTimeout, undefined, { signal })) {
    const capacity = await storageMaxOf(parts, signal)
    if (roster.isStaying(id) && roster.members.get(id)?.capacity !== capacity)
      await update<Member>(store, keyIn(PEERS, id), (member) => member && { ...member, capacity }, { signal })
  }
}

async function storageMaxOf({ repo, settings, httpClient }: Parts, signal: AbortSignal): Promise<number> {
  const { kubo, stallTimeout } = settings
  if (kubo === undefined) return (await repo.stat({ signal })).storageMax
  const call = { method: 'POST', idleTimeout: stallTimeout, signal }
  const answer = await httpClient.send(kubo, '/api/v0/repo/stat?size-only=true', call)
  const { StorageMax, Message } = await jsonIn<{ StorageMax?: number; Message?: string }>(answer)
  if (StorageMax === undefined) throw new Error(`Kubo has not told its StorageMax. ${Message}`)
  return StorageMax
}
