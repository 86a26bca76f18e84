import type { BlockProblem } from '@stowage/dag/internal'
import type { CID } from 'multiformats/cid'

export interface Damage {
  cid: CID
  /** An `'unchecked'` block may be sound: its hash function is unknown, or Kubo reads it from a URL. */
  problem: BlockProblem | 'unchecked'
  /** The pins that need the block. */
  pins: CID[]
  /** The names of the tags that need it, if any do. */
  tags?: string[]
  /** Present if the MFS root leads to the block. */
  mfs?: true
  /** For a block that was added with `ipfs add --nocopy`: the file or URL that should have its bytes. */
  file?: string
  setAside: boolean
  /** The error behind `'unreadable'` and `'undecodable'`, and behind `'damaged'` if the store has found that. */
  cause?: unknown
}
