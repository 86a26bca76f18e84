// Where a key lives. These functions are a stored format: another result would lose every key.
import type { Key } from '@stowage/interface-datastore'

/** 32-bit FNV-1a, of text that has one byte to a character. */
function hash(bytes: string): number {
  let state = 0x811c9dc5
  for (let at = 0; at < bytes.length; at++) state = Math.imul(state ^ bytes.charCodeAt(at), 0x01000193)
  return state
}

/** The finaliser of 32-bit MurmurHash3, by which each bit of the input reaches every bit of the result. */
function mix(input: number): number {
  const first = Math.imul(input ^ (input >>> 16), 0x85ebca6b)
  const second = Math.imul(first ^ (first >>> 13), 0xc2b2ae35)
  return (second ^ (second >>> 16)) >>> 0
}

/** Rendezvous hashing: a key goes to the name that scores highest with it, whatever the other names are. */
export function placement(names: readonly string[]): (key: Key) => string {
  const seeds = names.toSorted().map((name) => ({ name, seed: mix(hash(name)) }))
  return (key) => {
    const hashed = hash(key.toString('latin1'))
    let owner = ''
    let best = -1
    for (const { name, seed } of seeds) {
      const score = mix(hashed ^ seed)
      if (score <= best) continue
      best = score
      owner = name
    }
    return owner
  }
}
