// What Stowage's own packages share. It is not public, and may change in any release.
export { checkClaim, lockTaken, staleToken, termsOf } from './locks/terms.js'
export { readingLocally } from './options.js'
