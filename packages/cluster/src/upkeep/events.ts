/**
 * Something that an operator would want in a log. Later versions may add types and fields.
 *
 * An event about pins is a summary: `count` tells how many, and `cids` names up to ten of them.
 */
export type PeerEvent = {
  /** A sentence for people. Its wording may change. */
  message: string
} & (
  | { type: 'peer-lost' | 'peer-returned'; peer: { id: string; name: string } }
  | { type: 'reallocated' | 'shortfall' | 'damaged' | 'mended'; count: number; cids: string[] }
  | { type: 'copy-failed' | 'unchecked'; count: number; cids: string[]; error: string }
  | { type: 'shortfall-ended' }
  | { type: 'scrubbed'; pins: number; bytes: number; damaged: number; unchecked: number }
)
