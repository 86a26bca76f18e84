// What Helia keeps in a datastore: a record for each pin, a note for each pinned block, and an MFS root.
import { HELIA_BLOCKS, heliaBlockIn } from '@stowage/dag/internal'
import { type AbortOptions, type Datastore, Key } from '@stowage/interface-datastore'
import { decode, encode } from 'cborg'
import { base36 } from 'multiformats/bases/base36'
import { CID } from 'multiformats/cid'
import { parsed } from './pin-format.js'

export const HELIA_PINS = new Key('/pin')
/** The default of `@helia/mfs`. It differs from Kubo's key by one letter. */
export const HELIA_MFS_ROOT = new Key('/locals/filesroot')

/** Each pin and the MFS root has a tag, which keeps it from Kubo's GC. The tag's name is this and the record's key. */
export const HELIA_TAG_PREFIX = 'stowage-helia:'
export const isHeliaTag = (name: string): boolean => name.startsWith(HELIA_TAG_PREFIX)
export const heliaKeyIn = (name: string): Key => new Key(name.slice(HELIA_TAG_PREFIX.length))

export interface HeliaRoot {
  cid: CID
  /** How many levels of links it keeps. */
  depth: number
}

export interface HeliaPin extends HeliaRoot {
  metadata: Record<string, unknown>
}

export const heliaPinKey = (cid: CID): Key => new Key(`${HELIA_PINS}/${cid.toV1().toString(base36)}`)
export const heliaPinIn = (key: Key): CID => CID.parse(key.baseNamespace(), base36)
export const isHeliaRootKey = (key: Key): boolean =>
  HELIA_PINS.isAncestorOf(key) || HELIA_MFS_ROOT.equals(key)

function decodePin(key: Key, value: Uint8Array): HeliaPin {
  const { depth, metadata = {} } = decode(value)
  if (!(depth >= 0)) throw new Error('it has no depth')
  return { cid: heliaPinIn(key), depth, metadata }
}

/** `undefined` if the value is no record of Helia's. Storing such a value is allowed, and GC then names its key. */
export function heliaRootIn(key: Key, value: Uint8Array): HeliaRoot | undefined {
  try {
    return HELIA_MFS_ROOT.equals(key) ? { cid: CID.decode(value), depth: Infinity } : decodePin(key, value)
  } catch {
    return undefined
  }
}

export async function* heliaPins(store: Datastore, options: AbortOptions): AsyncGenerator<HeliaPin> {
  for await (const { key, value } of store.query({ under: HELIA_PINS }, options))
    yield parsed(key, () => decodePin(key, value))
}

export async function* heliaBlocks(store: Datastore, options: AbortOptions): AsyncGenerator<Uint8Array> {
  for await (const key of store.queryKeys({ under: HELIA_BLOCKS }, options))
    yield parsed(key, () => heliaBlockIn(key) as Uint8Array)
}

export function decodeNote(key: Key, value: Uint8Array): { pinCount: number; pinnedBy: CID[] } {
  return parsed(key, () => {
    const { pinCount = 0, pinnedBy = [] } = decode(value)
    return { pinCount, pinnedBy: pinnedBy.map((bytes: Uint8Array) => CID.decode(bytes)) }
  })
}

export const encodeNote = (pins: CID[]): Uint8Array =>
  encode({ pinCount: pins.length, pinnedBy: pins.map(({ bytes }) => bytes) })
