import { createCipheriv, createHash } from 'node:crypto'
import { CID } from 'multiformats/cid'
import * as raw from 'multiformats/codecs/raw'
import { create } from 'multiformats/hashes/digest'
import { sha256 } from 'multiformats/hashes/sha2'

const GROUP_BYTES = 4 * 1024 * 1024
/** A prime that divides no number of blocks, so that steps of it reach each block once. */
const STRIDE = 2_654_435_761n

/** The same incompressible blocks in every process, made as they are asked for. `first` is the number to begin at. */
export function* blocksOf({ count, size, first = 0 }) {
  const counter = Buffer.alloc(16)
  counter.writeBigUInt64BE((BigInt(first) * BigInt(size)) / 16n, 8)
  const noise = createCipheriv('aes-128-ctr', Buffer.alloc(16), counter)
  const zeros = Buffer.alloc(size)
  for (let n = 0; n < count; n++) yield blockWith(raw.code, noise.update(zeros))
}

export function blockWith(codec, bytes) {
  return { cid: CID.createV1(codec, create(sha256.code, createHash('sha256').update(bytes).digest())), bytes }
}

export function* cidsOf(work) {
  for (const { cid } of blocksOf(work)) yield cid
}

/** The CIDs of `count` blocks, scattered over a store of `keys` blocks. */
export function cidsToRead({ count, size, keys = count }) {
  return Array.from({ length: count }, (_, n) => {
    // The ciphers would otherwise count as the contender's memory.
    if (n % 5000 === 0) globalThis.gc?.()
    const [{ cid }] = blocksOf({ count: 1, size, first: (BigInt(n) * STRIDE) % BigInt(keys) })
    return cid
  })
}

export function groupsOf(blocks, { size }) {
  const length = GROUP_BYTES / size
  return Array.from({ length: Math.ceil(blocks.length / length) }, (_, n) =>
    blocks.slice(n * length, (n + 1) * length),
  )
}
