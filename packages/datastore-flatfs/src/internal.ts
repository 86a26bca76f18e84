// What Stowage's own packages share. It is not public, and may change in any release.
export { type SharedBuffers, sharedBuffers } from './disk/shared-buffers.js'
