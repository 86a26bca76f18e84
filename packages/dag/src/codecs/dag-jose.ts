// Takes just what Kubo's schema takes: a pin of anything else would stop Kubo's GC.
import { decode } from '@ipld/dag-cbor'
import { base64url } from 'multiformats/bases/base64'
import { CID } from 'multiformats/cid'
import type { Codec } from '../links.js'

type Test = (value: unknown) => boolean

const isMap = (value: unknown): value is Record<string, unknown> =>
  Object.getPrototypeOf(value ?? 0) === Object.prototype
const isLink: Test = (value) => !isMap(value) && CID.asCID(value) !== null
/** Bytes may also be written as JOSE's own base64url. */
const isBytes: Test = (value) =>
  value instanceof Uint8Array ||
  (typeof value === 'string' && /^[\w-]*$/.test(value) && value.length % 4 !== 1)
const isHeader: Test = (value) =>
  Array.isArray(value) || isMap(value)
    ? Object.values(value).every(isHeader)
    : value instanceof Uint8Array || ['string', 'number', 'bigint'].includes(typeof value)

const listOf =
  (test: Test): Test =>
  (value) =>
    Array.isArray(value) && value.every(test)
const mapOf =
  (fields: Record<string, Test>, required?: string): Test =>
  (value) =>
    isMap(value) &&
    (required === undefined || required in value) &&
    Object.entries(value).every(([name, field]) => Object.hasOwn(fields, name) && fields[name]?.(field))

const isSignature = mapOf({ header: isHeader, protected: isBytes, signature: isBytes }, 'signature')
const isSigned = mapOf({ link: isLink, payload: isBytes, signatures: listOf(isSignature) }, 'payload')
const isEncrypted = mapOf(
  {
    aad: isBytes,
    ciphertext: isBytes,
    iv: isBytes,
    protected: isBytes,
    recipients: listOf(mapOf({ header: isHeader, encrypted_key: isBytes })),
    tag: isBytes,
    unprotected: isHeader,
  },
  'ciphertext',
)

/** A signed (JWS) or encrypted (JWE) object in dag-cbor. A signed one's payload is a CID, which becomes its field `link`. */
export const dagJose: Codec = {
  code: 0x85,
  decode(bytes) {
    const value = decode<{ link?: CID; payload: Uint8Array | string }>(bytes)
    if (isEncrypted(value)) return value
    if (!isSigned(value)) throw new Error('it is neither a JWS nor a JWE')
    const { link, payload } = value
    return {
      link: link ?? CID.decode(typeof payload === 'string' ? base64url.baseDecode(payload) : payload),
      ...value,
    }
  },
}
