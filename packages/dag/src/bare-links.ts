import type { CID } from 'multiformats/cid'
import type { BlockFormats } from './block-formats.js'
import { partsOfCid } from './block-keys.js'
import { cidAtStart, DAG_PB, linkFieldsOf } from './codecs/dag-pb.js'

/** A link that is no object of `multiformats` yet. Its bytes may be a part of the block's. */
export interface BareLink {
  code: number
  multihash: Uint8Array
  /** The whole CID. */
  bytes: Uint8Array
}

const bare = ({ code, multihash, bytes }: CID): BareLink => ({ code, multihash: multihash.bytes, bytes })

/** As `formats.linksOf`, for a caller that will pass over most links of a large directory. */
export function bareLinksOf(formats: BlockFormats, cid: CID, bytes: Uint8Array): BareLink[] {
  if (cid.code !== DAG_PB) return formats.linksOf(cid, bytes).map(bare)
  // The parts of a Node Buffer are slower to make.
  return linkFieldsOf(new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.length)).map((field) => {
    const parts = partsOfCid(field)
    return parts === undefined
      ? bare(cidAtStart(field))
      : { code: parts.code, multihash: parts.multihash, bytes: field }
  })
}
