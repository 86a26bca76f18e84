// Kubo's buzhash: a chunk ends where a rolling hash of its last 32 bytes has 17 low bits of zero.
import { base64pad } from 'multiformats/bases/base64'
import type { FindEnd } from './chunker.js'

const MIN_BYTES = 128 * 1024
const MAX_BYTES = 512 * 1024
const MASK = 2 ** 17 - 1
const WINDOW = 32

/**
 * The format's hash of each byte value, as 32 bits, big-endian. The values were drawn from Go's random generator,
 * whose own table of seeds is larger than this one, so they are not computed here.
 */
const BYTE_HASHES = [
  'Yjbn1RAnmwtygYGC3FJlFC/UHj13fvjIg+5ShSyPNjcvBJwaV9+XkZIHFR+bVEgYdO72WCAoymACcdkaJ65Yfuz5+l8jbnHN9D',
  'qKLguxM4CeV5EsiaJs25/PPXGobabxnEnzdjRq7MfwlKnu6pnpy7AXE8YIis/7KWCg+zRKYmx/8ipGbXoapWpxSRZB1FTKgyW4',
  'MAtl9WNEf+zK+dDqXsHZ09TLXsV0VarpAobtwOcNOp4z5w3B4ePF9jmbQxQKxkkKxV5AMPuOl23VqHRo6vgw72/MHtWlYR9OeN',
  '3RGQXyYTkEVmxnuZBaXMx7N7OkS1OJimuP0p2q2BV1URvkFDz6weeAKaF51A7+2gc4DgLcm+/9LQSQgpm8eDH/UAKoIc52RgHN',
  'BJsPQ5lPw8bFpbvaX1AOwV7HmtsZtgwegLm5tSlorhYkGSVCtAWRpC6da+D2aG7Xprm8J3e04WLOVkJmqtVg/bcEZvgypZWV9s',
  'r+6DztVSKNmRK/DihmiWRZB4mv2gKCuqgjZ6NDWRSRsC/xpLFBBzm2m3BVoC4Osikk/IJSMyfT37B4JmkcYuBpf1AxAfUFk67Z',
  '6ydd4A62eFkXzN6XuWYK3QYgLe0iniKpxzW/1jFv5m/HLkwCBt+i1rFcWmnYe0kJyXdFE0RdYTWpdaqFmqm5ZTgAE9H7Y5HCkl',
  'X9eEo7kbnnTCZjzk1AwHy+nubkUp4Ps2MvlDjZyWgvlKj4/UYRJX7B7Udc49Zg7i2xKvqwAiueSHiGs0DeFIL9yv5Bs7/UpBKw',
  '4J25jMGvXVN+VeJf0zRrOLehLL2caCe6cfeL7ow6D1IVBJGw8m3pEiM+Ok7TCeu6oKng/8orWSHuuYk8M4KeiJhwzCojxLnQ66',
  'Muo72sTSI7yMRMHo0Dl/kydzV4OwCfDrg3QiYh3HHtAX0DXHYKoVppgUuW4wR/qTyc3mFchvW0MiqlQiVTTQ0uLePM/MxLC6wq',
  'V/CgbQS8eNc38tH3ZvWnlTy839qFUhO31bzooyjTj18Y2wlCRP5XElMxf6fuSjJPQz/8OdlRs/qOekvun3i7xoKfXANQAv4obC',
  'Ratobta/fXCsSYij/gEPrGX+NppFdJyyuE5Tfen/NjIFQPmqqMmzRbxHazHVdL15KRAK1HId5NJ98bBVixhUa352dk35BOWJev',
  'V6G9TcQzpiVt/fY5mPPx4Fgz4grPJvV/2daQMAtNid9CkGjQHLzPiT7jzEKgRneOGBtnJlx26YGkxIKZHaFwj3KU5uKuYvxEGH',
  'CV4bC2BEX4JVqTtH9enPS+hNpx552VgrCb+DXvWR9h4kMyWYVdLeMujY+/D5WzDzgHrVtuTpNO3zzUmQ6QU+JZXEGFfQ==',
]

export function buzhash(): FindEnd {
  const view = new DataView(base64pad.baseDecode(BYTE_HASHES.join('')).buffer)
  const hashes = Int32Array.from({ length: 256 }, (_, byte) => view.getInt32(4 * byte))
  const window = new Int32Array(WINDOW)
  let carried = 0

  return (piece, had) => {
    if (had === 0) window.fill(0)
    let hash = had === 0 ? 0 : carried
    for (let at = Math.max(0, MIN_BYTES - WINDOW - had); at < piece.length; at++) {
      const length = had + at + 1
      const slot = length & (WINDOW - 1)
      const entering = hashes[piece[at] as number] as number
      // The hash of the byte that leaves has been rotated 32 times, and so is as it entered.
      hash = ((hash << 1) | (hash >>> 31)) ^ entering ^ (window[slot] as number)
      window[slot] = entering
      if (((hash & MASK) === 0 && length >= MIN_BYTES) || length === MAX_BYTES) return at + 1
    }
    carried = hash
    return undefined
  }
}
