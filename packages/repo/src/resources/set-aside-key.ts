import { Key } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { code as RAW } from 'multiformats/codecs/raw'

/** Where a damaged block is set aside: under its raw CID. */
export function setAsideKeyOf(cid: CID): Key {
  return new Key(String(CID.createV1(RAW, cid.multihash)))
}
