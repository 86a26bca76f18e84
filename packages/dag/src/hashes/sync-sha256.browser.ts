import { sha256 } from '@noble/hashes/sha2.js'
import type * as inNode from './sync-sha256.js'

export const syncSha256: typeof inNode.syncSha256 = (bytes) => sha256(bytes)
