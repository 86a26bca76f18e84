import { kindOf, quote } from '@stowage/datastore-core/internal'
import { Key } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { code as RAW } from 'multiformats/codecs/raw'
import { Digest, decode } from 'multiformats/hashes/digest'
import { identity } from 'multiformats/hashes/identity'
import { InvalidCidError } from './errors.js'

/** A CID from any version of `multiformats`. */
export interface CidLike {
  readonly version: number
  readonly code: number
  readonly multihash: { readonly bytes: Uint8Array }
}

const [DAG_PB, SHA2_256] = [0x70, 0x12]
const SLAB_BYTES = 4096
let slab = new ArrayBuffer(0)
let used = 0

export function keyOf(cid: CidLike): Key {
  return Key.fromBinary(toCid(cid).multihash.bytes)
}

/** Whether a block's bytes are in its CID, and so are never stored. */
export function isInline(cid: CID): boolean {
  return cid.multihash.code === identity.code
}

export function toCid(cid: CidLike): CID {
  const checked = CID.asCID(cid)
  if (checked !== null) return checked
  const given =
    typeof cid === 'string'
      ? `the text ${quote(cid)}. Use CID.parse()`
      : `${kindOf(cid)}. Use multiformats' CID`
  throw new InvalidCidError(`Expected a CID, got ${given}.`)
}

/** `undefined` for a key that names no block, which Kubo passes over as well. */
export function cidOf(key: Key): CID | undefined {
  try {
    const multihash = key.toBinary()
    const bytes = allocate(2 + multihash.length)
    bytes[0] = 1
    bytes[1] = RAW
    bytes.set(multihash, 2)
    return new CID(1, RAW, digestOf(bytes.subarray(2)), bytes)
  } catch {
    return undefined
  }
}

const isUsualV0 = (cid: Uint8Array): boolean => cid.length === 34 && cid[0] === SHA2_256 && cid[1] === 32
const isUsualV1 = (cid: Uint8Array): boolean =>
  cid.length === 36 && cid[0] === 1 && (cid[1] as number) < 0x80 && cid[2] === SHA2_256 && cid[3] === 32

/** The parts of a usual CID, as `decodeCid` has them. `undefined` for any other bytes. */
export function partsOfCid(cid: Uint8Array): { code: number; multihash: Uint8Array } | undefined {
  if (isUsualV0(cid)) return { code: DAG_PB, multihash: cid }
  return isUsualV1(cid) ? { code: cid[1] as number, multihash: cid.subarray(2) } : undefined
}

/** As `CID.decode`, in a fraction of its time for the usual CIDs, whose codec takes one byte or none. */
export function decodeCid(given: Uint8Array): CID {
  const isV0 = isUsualV0(given)
  if (!isV0 && !isUsualV1(given)) return CID.decode(given)
  const bytes = allocate(given.length)
  bytes.set(given)
  return isV0
    ? new CID(0, DAG_PB, digestOf(bytes), bytes)
    : new CID(1, given[1] as number, digestOf(bytes.subarray(2)), bytes)
}

/** The usual hashes have a code and a length of one byte each, and need no parser. */
function digestOf(multihash: Uint8Array<ArrayBuffer>): Digest<number, number> {
  const code = multihash[0] as number
  const size = multihash[1] as number
  const isUsual = code < 0x80 && size < 0x80 && size === multihash.length - 2
  return isUsual ? new Digest(code, size, multihash.subarray(2), multihash) : decode(multihash)
}

/** CIDs share buffers, as small Node Buffers do: one each would cost more than listing their files. */
function allocate(length: number): Uint8Array<ArrayBuffer> {
  if (used + length > slab.byteLength) {
    slab = new ArrayBuffer(Math.max(SLAB_BYTES, length))
    used = 0
  }
  used += length
  return new Uint8Array(slab, used - length, length)
}
