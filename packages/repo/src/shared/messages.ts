// What a process and the owner say to each other. Each direction has a connection of its own: Node drops the unread
// input of a socket whose write fails, and a process has to read all that a dying owner has told it.
import type { Abilities, KeyShape, StorageFolder, WriteProfile } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import type { StoreName } from '../lifecycle/repo-calls.js'
import type { CallName } from './calls.js'

/** The owner sends a sign of life, and both sides count the time that they have waited, at this interval. */
export const TICK = 250

/** The first message on both connections. The one for replies comes first. */
export interface Hello {
  member: string
  carries: 'requests' | 'replies'
}

export interface CallRequest {
  type: 'call'
  id: number
  name: CallName
  args: unknown[]
  /** The call's options, other than the three that cannot be sent. */
  options: object
  hold?: number | undefined
  canAbort?: boolean | undefined
  hasProgress?: boolean | undefined
  /** Present if an earlier owner has begun this call, in that epoch. */
  begunIn?: string | undefined
}

export type Request =
  | CallRequest
  | { type: 'abort'; id: number }
  /** Makes the hold if it is new, and adds to it. */
  | { type: 'hold'; hold: number; blocks: CID[]; dags: CID[] }
  | { type: 'release'; hold: number }
  /** The owner has been told all holds and all calls that were begun. */
  | { type: 'ready' }

export interface StoreTraits {
  abilities: Abilities
  keyShape: KeyShape
  writeProfile?: WriteProfile | undefined
  storageFolders?: StorageFolder[] | undefined
}

export type Stores = Record<StoreName, StoreTraits>

export type Reply =
  | { type: 'alive' }
  | { type: 'welcome'; stores: Stores }
  | { type: 'begun'; id: number; epoch: string }
  | { type: 'progress'; id: number; progress: unknown }
  | { type: 'result'; id: number; result: unknown }
  | { type: 'error'; id: number; error: unknown }
