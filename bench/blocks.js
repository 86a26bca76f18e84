import { createCipheriv, createHash } from 'node:crypto'
import { CID } from 'multiformats/cid'
import * as raw from 'multiformats/codecs/raw'
import { create } from 'multiformats/hashes/digest'
import { sha256 } from 'multiformats/hashes/sha2'

/** The same incompressible blocks in every process, made as they are asked for. */
export function* blocksOf({ count, size }) {
  const noise = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16))
  const zeros = Buffer.alloc(size)
  for (let n = 0; n < count; n++) yield blockWith(raw.code, noise.update(zeros))
}

export function blockWith(codec, bytes) {
  return { cid: CID.createV1(codec, create(sha256.code, createHash('sha256').update(bytes).digest())), bytes }
}

export function* cidsOf(work) {
  for (const { cid } of blocksOf(work)) yield cid
}
