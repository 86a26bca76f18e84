// How keys, branches and versions are laid out in the underlying store. A chain is the versions of one key on one
// branch, a link is one of those versions, and the chain's head names its newest link. Chains sort by key and then
// by branch, and a chain's links sort newest first.
import { InvalidParametersError, Key, type KeyRange } from '@stowage/interface-datastore'

export const FORMAT_KEY = new Key('/format')
export const CLOCK_KEY = new Key('/clock')
export const OWNER_KEY = new Key('/owner')

const [HEADS, VERSIONS] = ['/h', '/v']
const STAMP_DIGITS = 14
export const LAST_VERSION = Number.MAX_SAFE_INTEGER

/** A put, a delete, or the marker that this version and some later ones have been pruned. */
export type Kind = 'p' | 'd' | 'x'

/** One entry of a chain, without its value. */
export interface Link {
  chain: string
  version: number
  kind: Kind
}

/** In this file, strings hold bytes, one to a character. */
const keyOf = (bytes: string): Key => new Key(Uint8Array.from(bytes, (byte) => byte.charCodeAt(0)))
const escaped = (bytes: string): string => bytes.replaceAll('\0', '\0\x01')
const stampOf = (version: number): string => (LAST_VERSION - version).toString(16).padStart(STAMP_DIGITS, '0')
const versionOf = (stamp: string): number => LAST_VERSION - Number.parseInt(stamp, 16)

/** A branch's name as bytes. */
export function branchId(name: string): string {
  if (typeof name === 'string' && /^[^\p{Cc}\p{Cs}]{1,255}$/u.test(name))
    return String.fromCharCode(...new TextEncoder().encode(name))
  throw new InvalidParametersError(
    `A branch's name is 1 to 255 characters of text, without control characters, not ${JSON.stringify(name)}.`,
  )
}

export const chainOf = (key: Key, branch: string): string =>
  `${escaped(key.toString('latin1'))}\0\0${branch}\0`
export const keyIn = (chain: string): Key =>
  keyOf(chain.slice(0, chain.indexOf('\0\0')).replaceAll('\0\x01', '\0'))
export const isOn = (chain: string, branch: string): boolean => chain.endsWith(`\0\0${branch}\0`)

export function branchNameIn(chain: string): string {
  const bytes = Uint8Array.from(chain.slice(chain.indexOf('\0\0') + 2, -1), (byte) => byte.charCodeAt(0))
  return new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes)
}

export const headKey = (chain: string): Key => keyOf(HEADS + chain)
export const linkKey = ({ chain, version, kind }: Link): Key =>
  keyOf(VERSIONS + chain + stampOf(version) + kind)
export const headValue = ({ version, kind }: Link): Uint8Array =>
  new TextEncoder().encode(stampOf(version) + kind)

export function headIn(key: Key, value: Uint8Array): Link {
  return parse(key.toString('latin1').slice(HEADS.length) + String.fromCharCode(...value))
}

export function linkIn(key: Key): Link {
  return parse(key.toString('latin1').slice(VERSIONS.length))
}

function parse(bytes: string): Link {
  const end = bytes.length - STAMP_DIGITS - 1
  return { chain: bytes.slice(0, end), version: versionOf(bytes.slice(end, -1)), kind: bytes.at(-1) as Kind }
}

/** The bounds of a selection of keys. A last zero keeps a bound that ends in a slash as it is. */
function between(part: string, { start, end }: { start: string; end: string }): KeyRange {
  return { gte: keyOf(`${part}${escaped(start)}\0`), lt: keyOf(`${part}${escaped(end)}\0`) }
}

export const headsBetween = (bounds: { start: string; end: string }): KeyRange => between(HEADS, bounds)
export const linksBetween = (bounds: { start: string; end: string }): KeyRange => between(VERSIONS, bounds)

/** A chain's links from a version back. */
export function linksUpTo(chain: string, version: number): KeyRange {
  return { gte: keyOf(VERSIONS + chain + stampOf(version)), lt: keyOf(`${VERSIONS}${chain}g`) }
}
