import type { CidLike } from '@stowage/dag'
import type { AbortOptions, Datastore } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { Blocks } from '../blocks/block-types.js'
import type { RootAccess } from '../files/root-files.js'
import type { GcOptions } from '../gc/collect.js'
import type { Pins } from '../pinning/pins.js'
import type { Hold } from '../retention/hold.js'
import type { DagStat } from '../space/dag-stat.js'
import type { RepoStat } from '../stores/stat.js'
import type { Tags } from '../tags/tags.js'
import type { Damage } from '../verify/damage.js'
import type { VerifyOptions } from '../verify/verify.js'
import type { OpenRepo } from './open-repo.js'

export const STORE_NAMES = ['datastore', 'keys', 'keystore', 'root'] as const
export type StoreName = (typeof STORE_NAMES)[number]

/** What a `Repo` passes on: to its own stores, or to the process that owns a shared repo. */
export interface RepoCalls {
  readonly isOpen: boolean
  readonly rootAccess: RootAccess
  readonly blocks: Blocks
  readonly pins: Pins
  readonly tags: Tags
  readonly datastore: Datastore
  readonly keys: Datastore
  readonly root: Datastore
  open(): Promise<void>
  close(): Promise<void>
  store(name: StoreName): Datastore
  hold(): Hold
  gc(options?: GcOptions): AsyncGenerator<Array<{ cid: CID }>>
  verify(options?: VerifyOptions): AsyncGenerator<Damage[]>
  dagStat(cids: readonly CidLike[], options?: AbortOptions): Promise<DagStat>
  stat(options: AbortOptions): Promise<RepoStat>
  /** The opening itself, for a call that works only in a repo that is not shared. */
  opening(call: string): OpenRepo
}
