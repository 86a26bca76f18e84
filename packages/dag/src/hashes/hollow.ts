import { fromHex } from 'multiformats/bytes'
import type { MultihashDigest } from 'multiformats/hashes/interface'
import { agree, EAGER_HASHERS, type Hasher } from './hashers.js'

/** Whether a block has no bytes where it should have some, as a power cut leaves a file that was not flushed. */
export type HollowTest = (multihash: MultihashDigest, size: number) => boolean

/**
 * How the digest of no bytes begins, under each hash function that is loaded on demand, which a synchronous test
 * cannot wait for. A row has a code, and then the digests of that code and of those that follow it.
 */
const EMPTY_DIGESTS: Array<[number, string]> = [
  [0x14, 'a69f73cc 0c63a75b a7ffc6f8 6b4e0342'],
  [0x19, '46b9dd2b f7183750 c5d24601 2c23146a 0eab42de af1349b9'],
  [0x56, '5df6e0e2'],
  [0xb214, '3345524a 077d8272 1065c75a e30b37bb ab3b5331 94165bbe 7895f50f b41793f7 836cc689'],
  [0xb21d, 'a10eae68 a5d6d597 b4d7d8f5 0e5751c0 ddca500c 90933ab6 148833bb 92f3592c 6d82c523'],
  [0xb226, 'dc5abbc8 61a54c55 2e316d2c 592c90e9 f5647039 5112353e b2e01f26 fa9d9e37 d47deb78'],
  [0xb22f, 'e4ac268b b3281142 a993b7c6 3189e576 31635ed8 f4e2de2b e3af5d07 06681493 89c4f154'],
  [0xb238, 'e7d2cb73 a6e2604d f3cc9164 cf1335ff 22f194f6 d10c8644 50e5578c 4ded8c5f 786a02f7'],
  [0xb254, '354c9c33 dc2ea42d c3296897 c3aa6d75 a847d26c 8ac64168 e90af5ca dae10354 1fa1291e'],
  [0xb25d, '9965fe10 526f4a3a 1f57c563 69217a30'],
]

/** The test itself is synchronous, and takes a block with an unknown hash function on trust. */
export async function hollowTest(others: readonly Hasher[]): Promise<HollowTest> {
  const ofNothing = new Map<number, Uint8Array>()
  for (const hasher of [...EAGER_HASHERS, ...others])
    ofNothing.set(hasher.code, (await hasher.digest(new Uint8Array(0))).digest)
  return (multihash, size) => {
    if (size > 0) return false
    const digest = ofNothing.get(multihash.code)
    if (digest !== undefined) return !agree(multihash, digest)
    return startOfEmptyDigest(multihash.code).some((byte, at) => byte !== (multihash.digest[at] ?? byte))
  }
}

function startOfEmptyDigest(code: number): Uint8Array {
  const starts = EMPTY_DIGESTS.map(([first, row]) => row.split(' ')[code - first])
  return fromHex(starts.find((start) => start !== undefined) ?? '')
}
