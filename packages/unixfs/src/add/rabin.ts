// Rabin fingerprints with Kubo's polynomial and window. The JavaScript importer's chunker cuts elsewhere.
import type { FindEnd } from './chunker.js'

const POLYNOMIAL = 17437180132763653n
const DEGREE = 53n
export const WINDOW = 16

function remainder(value: bigint): bigint {
  let rest = value
  for (let bit = BigInt(rest.toString(2).length - 1); bit >= DEGREE; bit--)
    if ((rest >> bit) & 1n) rest ^= POLYNOMIAL << (bit - DEGREE)
  return rest
}

/** For each byte, a value as its high and its low 32 bits. */
function tableOf(valueFor: (byte: bigint) => bigint): Int32Array {
  const values = Array.from({ length: 256 }, (_, byte) => valueFor(BigInt(byte)))
  return Int32Array.from(values.flatMap((value) => [Number(value >> 32n), Number(value & 0xffffffffn)]))
}

let tables: { leaving: Int32Array; overflow: Int32Array } | undefined

export function rabin(min: number, average: number, max: number): FindEnd {
  tables ??= {
    leaving: tableOf((byte) => remainder(byte << BigInt(8 * (WINDOW - 1)))),
    overflow: tableOf((byte) => remainder(byte << DEGREE) | (byte << DEGREE)),
  }
  const { leaving, overflow } = tables
  const mask = 2 ** Math.floor(Math.log2(average)) - 1
  const window = new Uint8Array(WINDOW)
  const state = { high: 0, low: 0, slot: 0 }

  return (piece, had) => {
    if (had === 0) {
      // Each chunk starts as if after a byte of 1.
      window.fill(0)[0] = 1
      Object.assign(state, { high: 0, low: 1, slot: 1 })
    }
    let { high, low, slot } = state
    for (let at = Math.max(0, min - WINDOW - had); at < piece.length; at++) {
      const byte = piece[at] as number
      const gone = 2 * (window[slot] as number)
      window[slot] = byte
      slot = (slot + 1) & (WINDOW - 1)
      high ^= leaving[gone] as number
      low ^= leaving[gone + 1] as number
      const top = 2 * (high >>> 13)
      high = ((high << 8) | (low >>> 24)) ^ (overflow[top] as number)
      low = ((low << 8) | byte) ^ (overflow[top + 1] as number)
      const length = had + at + 1
      if (length >= min && ((low & mask) === 0 || length >= max)) return at + 1
    }
    Object.assign(state, { high, low, slot })
    return undefined
  }
}
