import { hasCode, withAdvice } from '@stowage/datastore-core/internal'
import { DatastoreError, NotOpenError, ReadOnlyError } from '@stowage/interface-datastore'

/** There is no repo at the path. */
export class RepoNotInitializedError extends DatastoreError {
  override readonly name = 'RepoNotInitializedError'
  readonly code = 'ERR_REPO_NOT_INITIALIZED'

  constructor(path: string)
  /** @internal */
  constructor(path: string, isUnfinishedBackup: boolean)
  constructor(path: string, isUnfinishedBackup = false) {
    super(
      `There is no repo at ${path}: it ${isUnfinishedBackup ? 'is an unfinished backup' : 'has no config'}.`,
    )
    withAdvice(
      this,
      isUnfinishedBackup
        ? 'Unless that backup is still running, make it again to finish it.'
        : { kind: 'init', text: 'Check the path, or call init() to make one.' },
    )
  }
}

/** `init` found a repo, or the remains of a different one. */
export class RepoExistsError extends DatastoreError {
  override readonly name = 'RepoExistsError'
  readonly code = 'ERR_REPO_EXISTS'
}

/** The version is missing, unreadable or not supported, or the repo is js-ipfs's. */
export class InvalidRepoVersionError extends DatastoreError {
  override readonly name = 'InvalidRepoVersionError'
  readonly code = 'ERR_INVALID_REPO_VERSION'
}

/** `Datastore.Spec` in the config describes other stores than the repo was made with. */
export class SpecMismatchError extends DatastoreError {
  override readonly name = 'SpecMismatchError'
  readonly code = 'ERR_SPEC_MISMATCH'
}

/** The repo keeps data in a kind of store that Stowage does not know, or cannot write to, as with pebble and badger. */
export class UnsupportedDatastoreError extends DatastoreError {
  override readonly name = 'UnsupportedDatastoreError'
  readonly code = 'ERR_UNSUPPORTED_DATASTORE'
}

/** The keystore already has a key of that name. */
export class KeyExistsError extends DatastoreError {
  override readonly name = 'KeyExistsError'
  readonly code = 'ERR_KEY_EXISTS'
}

/** A pin or a hold keeps the block. */
export class BlockPinnedError extends DatastoreError {
  override readonly name = 'BlockPinnedError'
  readonly code = 'ERR_BLOCK_PINNED'
}

/** Why a repo's datastore may lack some of its pins and its MFS root. */
export type Doubt =
  'missing' | 'external' | 'inherited' | 'replaced' | 'outdated' | 'salvaged' | 'divided' | 'unreadable'

/** The cause of each doubt, and the way back to the lost pins. */
export const DOUBTS: Record<Doubt, [cause: string, remedy: string]> = {
  missing: [
    'its datastore has gone missing',
    'Put the datastore back, in the place of any empty one that has been made, or open the repo with the store that has its pins',
  ],
  external: [
    "its pins are in an application's own store, and it has been opened without that",
    'If that store is gone for good, delete the file datastore_generation. Otherwise do this from the application',
  ],
  inherited: [
    'it was made over a store that had blocks already, and no pins came with them',
    'If another datastore has their pins, open the repo with that',
  ],
  replaced: [
    'its datastore has been emptied, or is not the one that it had',
    'Put the datastore back, or open the repo with the store that has its pins',
  ],
  outdated: [
    'its datastore is an older copy, as after a restore, or that of a copy of the repo',
    'Put the latest datastore back',
  ],
  salvaged: ['its LevelDB has been salvaged, which can lose entries', 'Restore the repo from a backup'],
  divided: [
    'pins were also made in another datastore, which stood in for this one',
    'List the pins of that one, if you still have it',
  ],
  unreadable: ['the record of which datastore it has is damaged', 'Check that this is the right datastore'],
}

/** The datastore may have lost pins or the MFS root, so no block can be taken for garbage. */
export class UnknownRootsError extends DatastoreError {
  override readonly name = 'UnknownRootsError'
  readonly code = 'ERR_UNKNOWN_ROOTS'
  readonly reason: Doubt

  constructor(path: string, reason: Doubt) {
    const [cause, remedy] = DOUBTS[reason]
    super(`Cannot tell which blocks repo ${path} has to keep: ${cause}. ${remedy}.`)
    if (reason !== 'external')
      withAdvice(this, {
        kind: 'confirmPins',
        text: 'To go on with this datastore, pin again whatever is to stay, and then call pins.confirm().',
      })
    this.reason = reason
  }
}

/** A migration, import, conversion or copy cannot be made, or has not been finished. */
export class MoveFailedError extends DatastoreError {
  override readonly name = 'MoveFailedError'
  readonly code = 'ERR_MOVE_FAILED'
}

export function readOnlyRepo(path: string): ReadOnlyError {
  return withAdvice(new ReadOnlyError(`Cannot change repo ${path}: it is read-only.`), {
    kind: 'openForWriting',
    text: 'Open it without readOnly.',
  })
}

export function notOpen(path: string): NotOpenError {
  return new NotOpenError(`Repo ${path} is not open. Await its open() first.`)
}

export function lockLost(path: string, cause: unknown): NotOpenError {
  return new NotOpenError(
    `Repo ${path} closed itself because it lost its lock${cause instanceof Error ? ` (${cause.message.replace(/\.$/, '')})` : ''}. Open it again.`,
    { cause },
  )
}

/** For housekeeping, which must not stand in the way of freeing space. Resolves to whether it was done. */
export async function ifThereIsRoom(work: Promise<unknown>): Promise<boolean> {
  try {
    await work
    return true
  } catch (error) {
    if (hasCode(error, 'ERR_QUOTA_EXCEEDED', 'ERR_READ_ONLY')) return false
    if (hasCode((error as Error).cause, 'ENOSPC', 'EDQUOT')) return false
    throw error
  }
}
