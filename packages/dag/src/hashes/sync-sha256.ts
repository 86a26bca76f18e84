import { hash } from 'node:crypto'

/** For callers that cannot wait, as they would have to for a browser's own SHA-256. */
export const syncSha256 = (bytes: Uint8Array): Uint8Array => hash('sha256', bytes, 'buffer')
