import { constants } from 'node:fs'
import { access } from 'node:fs/promises'
import { join } from 'node:path'
import { hasCode } from '@stowage/datastore-core/internal'
import { loadNativeLock, lockFolder } from '@stowage/disk/internal'
import { LockExistsError } from '@stowage/interface-datastore'
import type { Pin, Repo } from '@stowage/repo'
import { CLUSTER_NAME } from '../storage/copies.js'

/**
 * Two peers on one shared repo would have one id, and remove each other's pins. The lock lies beside the repo's sockets.
 * A repo without that folder is not shared, and its own lock keeps other peers out. Resolves to the way to free the lock.
 */
export async function lockOutOtherPeers({ path }: Repo): Promise<() => Promise<void>> {
  const folder = join(path, 'repo.shared')
  const [isShared] = await Promise.allSettled([access(folder, constants.W_OK)])
  if (isShared.status === 'rejected') return async () => {}
  const release = await lockFolder(loadNativeLock(import.meta.url), folder)
  if (release !== undefined) return release
  throw new LockExistsError(
    `Repo ${path} is locked by another cluster peer. Stop that one, or give this one a repo of its own.`,
  )
}

/** Whether a pin is the copy of a peer that is running on the repo, and so counts on it. */
export async function isRunningPeers(repo: Repo, { name }: Pin): Promise<boolean> {
  if (!name?.startsWith(CLUSTER_NAME)) return false
  try {
    await (await lockOutOtherPeers(repo))()
    return false
  } catch (error) {
    if (hasCode(error, 'ERR_LOCK_EXISTS')) return true
    throw error
  }
}
