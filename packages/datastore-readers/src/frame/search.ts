/** The first place from which on `isReached` holds, or `length` if there is none. */
export function firstWhere(length: number, isReached: (at: number) => boolean): number {
  let low = 0
  for (let high = length; low < high; ) {
    const middle = (low + high) >>> 1
    if (isReached(middle)) high = middle
    else low = middle + 1
  }
  return low
}

/** The place of the first of these sorted keys that is no less than `key`. */
export function lowerBound(keys: string[], key: string): number {
  return firstWhere(keys.length, (at) => (keys[at] as string) >= key)
}
