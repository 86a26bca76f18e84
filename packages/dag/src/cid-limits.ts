// Kubo's limits. Its GC ends with an error, for the whole repo, at a pinned CID outside them.

/** Other bytes with a shorter hash are easy to find. */
export const MIN_DIGEST_BYTES = 20
/** Also of the content in an identity CID. */
export const MAX_DIGEST_BYTES = 128
/** A CID of version 0 always has the whole of a SHA-256. */
export const V0_DIGEST_BYTES = 32
