import { varint } from 'multiformats'
import { equals } from 'multiformats/bytes'
import type { CID } from 'multiformats/cid'
import { sha256 } from 'multiformats/hashes/sha2'
import { DAG_PB } from './codecs/dag-pb.js'
import { syncSha256 } from './hashes/sync-sha256.js'

const provenLeaves = new WeakSet<CID>()

/** For whoever has hashed a block's bytes to this very CID object. It spares `isProvenLeaf` hashing them again. */
export function noteHashed(cid: CID, bytes: Uint8Array): void {
  if (isBareLeaf(cid, bytes)) provenLeaves.add(cid)
}

/** Whether some bytes show that a CID has no links. Bytes with another hash show nothing, whatever they look like. */
export function isProvenLeaf(cid: CID, bytes: Uint8Array): boolean {
  if (!isBareLeaf(cid, bytes)) return false
  const { code, digest } = cid.multihash
  return provenLeaves.has(cid) || (code === sha256.code && equals(digest, syncSha256(bytes)))
}

/** Whether a block is dag-pb with a Data field and nothing else, and so has no links. It decodes nothing. */
export function isBareLeaf(cid: CID, bytes: Uint8Array): boolean {
  if (cid.code !== DAG_PB) return false
  if (bytes[0] !== 0x0a || bytes.length < 8 || !bytes.subarray(1, 5).some((byte) => byte < 0x80)) return false
  const [length, lengthBytes] = varint.decode(bytes, 1)
  return 1 + lengthBytes + length === bytes.length
}
