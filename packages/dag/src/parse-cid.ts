import { quote } from '@stowage/datastore-core/internal'
import { base2 } from 'multiformats/bases/base2'
import * as base16 from 'multiformats/bases/base16'
import * as base32 from 'multiformats/bases/base32'
import * as base36 from 'multiformats/bases/base36'
import * as base58 from 'multiformats/bases/base58'
import * as base64 from 'multiformats/bases/base64'
import { base256emoji } from 'multiformats/bases/base256emoji'
import { CID } from 'multiformats/cid'
import { V0_DIGEST_BYTES } from './cid-limits.js'
import { InvalidCidError } from './errors.js'

/** In base58 and base36, whose cost grows with the square of the length. Any CID that Kubo accepts is under half as long. */
export const MAX_SLOW_CID_LENGTH = 512
const SLOW_PREFIX = /^[QzZkK]/

function decoderOf(text: string): { decode(text: string): Uint8Array } | undefined {
  if (text.startsWith(base32.base32.prefix)) return base32.base32
  const families = [{ base2, base256emoji }, base16, base32, base36, base58, base64]
  return families.flatMap((family) => Object.values(family)).find(({ prefix }) => text.startsWith(prefix))
}

/** Reads a CID in any base that Kubo reads. All text from users and peers becomes a CID here. */
export function parseCid(text: string): CID {
  if (SLOW_PREFIX.test(text) && text.length > MAX_SLOW_CID_LENGTH)
    throw new InvalidCidError(
      `${quote(text)} is not a CID. One in base58 or base36 has at most ${MAX_SLOW_CID_LENGTH} characters.`,
    )
  try {
    const isBare = text.startsWith('Q')
    const bytes = isBare ? base58.base58btc.baseDecode(text) : decoderOf(text)?.decode(text)
    if (bytes === undefined) throw new Error('its first character names no base')
    const cid = CID.decode(bytes)
    if (cid.version === 0 && !isBare) throw new Error('a CID of version 0 has no prefix')
    return cid
  } catch (cause) {
    throw new InvalidCidError(`${quote(text)} is not a CID. One begins with Qm or bafy, for example.`, {
      cause,
    })
  }
}

/** For a CID from bytes. `multiformats` takes version 0 with a hash of any length, and then writes it in base58. */
export function checkedCid(cid: CID): CID {
  const { size } = cid.multihash
  if (cid.version !== 0 || size <= V0_DIGEST_BYTES) return cid
  throw new InvalidCidError(`A CID of version 0 has a hash of ${V0_DIGEST_BYTES} bytes, not ${size}.`)
}
