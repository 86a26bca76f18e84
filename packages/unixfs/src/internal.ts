// What Stowage's own packages share. It is not public, and may change in any release.
export { entriesAt } from './disk/read-tree.js'
export { MAX_BLOCK_BYTES } from './limits.js'
