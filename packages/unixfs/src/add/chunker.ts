import { quote } from '@stowage/datastore-core/internal'
import { InvalidParametersError, type Source } from '@stowage/interface-datastore'
import { MAX_CHUNK_BYTES } from '../limits.js'
import { NOTHING } from '../node-format.js'
import { buzhash } from './buzhash.js'
import { rabin, WINDOW } from './rabin.js'

const DEFAULT_SIZE = 256 * 1024

/** Where in a piece the chunk ends that already has `had` bytes, if it ends there. */
export type FindEnd = (piece: Uint8Array, had: number) => number | undefined

/** Reads a chunker's name as Kubo does. It serves one file at a time. */
export function chunkerOf(name: string): FindEnd {
  if (name === 'buzhash') return buzhash()

  const size = name === 'default' ? DEFAULT_SIZE : Number(/^size-(\d+)$/.exec(name)?.[1])
  if (size >= 1 && size <= MAX_CHUNK_BYTES)
    return (piece, had) => (had + piece.length >= size ? size - had : undefined)

  const three = /^rabin-(?:min:)?(\d+)-(?:avg:)?(\d+)-(?:max:)?(\d+)$/.exec(name)?.slice(1).map(Number)
  const one = name === 'rabin' ? DEFAULT_SIZE : Number(/^rabin-(\d+)$/.exec(name)?.[1])
  const [min = 0, average = 0, max = 0] = three ?? [one / 3, one, one * 1.5].map(Math.floor)
  if (min >= WINDOW && min < average && average < max && max <= MAX_CHUNK_BYTES)
    return rabin(min, average, max)
  throw new InvalidParametersError(
    `The chunker ${quote(name)} is not default, size-BYTES, buzhash, rabin, rabin-AVERAGE or rabin-MIN-AVERAGE-MAX, ` +
      `with chunks of at most ${MAX_CHUNK_BYTES} bytes and, for rabin, at least ${WINDOW}.`,
  )
}

/** Each chunk is on loan until the next is asked for. */
export async function* chunksOf(pieces: Source<Uint8Array>, findEnd: FindEnd): AsyncGenerator<Uint8Array> {
  let gathered = NOTHING
  let had = 0
  const gather = (bytes: Uint8Array): Uint8Array => {
    if (had + bytes.length > gathered.length) {
      const larger = new Uint8Array(2 * had + bytes.length)
      larger.set(gathered.subarray(0, had))
      gathered = larger
    }
    gathered.set(bytes, had)
    had += bytes.length
    return gathered.subarray(0, had)
  }

  // The end of a whole file needs no copy.
  const isWhole = Array.isArray(pieces) && pieces.length === 1
  for await (let piece of pieces) {
    for (let end = findEnd(piece, had); end !== undefined; end = findEnd(piece, had)) {
      yield had === 0 ? piece.subarray(0, end) : gather(piece.subarray(0, end))
      had = 0
      piece = piece.subarray(end)
    }
    if (!isWhole) gather(piece)
    else if (piece.length > 0) yield piece
  }
  if (had > 0) yield gathered.subarray(0, had)
}
