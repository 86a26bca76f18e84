import { decode } from '@ipld/dag-cbor'
import { CID } from 'multiformats/cid'
import type { Codec } from '../links.js'

const SIGNED = ['link', 'payload', 'signatures']
const ENCRYPTED = ['aad', 'ciphertext', 'iv', 'protected', 'recipients', 'tag', 'unprotected']

/** A signed (JWS) or encrypted (JWE) object in dag-cbor. A signed one's payload is a CID, which becomes its field `link`. */
export const dagJose: Codec = {
  code: 0x85,
  decode(bytes) {
    const value = Object(decode(bytes)) as Record<string, unknown>
    const hasOnly = (fields: string[]): boolean => Object.keys(value).every((name) => fields.includes(name))
    if (value.ciphertext instanceof Uint8Array && hasOnly(ENCRYPTED)) return value
    if (value.payload instanceof Uint8Array && hasOnly(SIGNED))
      return { link: value.link ?? CID.decode(value.payload), ...value }
    throw new Error('it is neither a JWS nor a JWE')
  },
}
