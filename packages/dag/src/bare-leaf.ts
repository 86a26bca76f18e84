import { varint } from 'multiformats'
import type { CID } from 'multiformats/cid'
import { DAG_PB } from './codecs/dag-pb.js'

/** Whether a block is dag-pb with a Data field and nothing else, and so has no links. It decodes nothing. */
export function isBareLeaf(cid: CID, bytes: Uint8Array): boolean {
  if (cid.code !== DAG_PB) return false
  if (bytes[0] !== 0x0a || bytes.length < 8 || !bytes.subarray(1, 5).some((byte) => byte < 0x80)) return false
  const [length, lengthBytes] = varint.decode(bytes, 1)
  return 1 + lengthBytes + length === bytes.length
}
