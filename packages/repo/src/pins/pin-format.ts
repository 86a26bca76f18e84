// Pins as Kubo's dspinner stores them, and the keys that Stowage keeps beside them.

import { decodeCid } from '@stowage/dag/internal'
import { quote } from '@stowage/datastore-core/internal'
import { InvalidValueError, Key } from '@stowage/interface-datastore'
import { decode, encode } from 'cborg'
import type { CID } from 'multiformats/cid'
import { fromSegment, toSegment } from './segment.js'

export type RootType = 'recursive' | 'direct'

export interface PinDetails {
  name?: string | undefined
  /** Anything that JSON can hold. */
  metadata?: Record<string, unknown>
  /** When the pin lapses. Kubo does not know of this, and keeps the pin until Stowage removes it. */
  expiresAt?: Date | undefined
}

export interface RootPin extends PinDetails {
  cid: CID
  type: RootType
}

/** An entry of a CID index. It is this entry that makes a pin; the record only adds the details. */
export interface IndexEntry {
  cid: CID
  type: RootType
  id: string
  key: Key
}

export const ROOT_TYPES = ['recursive', 'direct'] as const
export const RECORDS = new Key('/pins/pin')
export const DIRTY = new Key('/pins/state/dirty')
export const INDEXES = {
  recursive: new Key('/pins/index/cidRindex'),
  direct: new Key('/pins/index/cidDindex'),
}
export const EXPIRIES = new Key('/stowage/expiry')
/** The id prefix of some records whose index entries are being written. */
export const UNINDEXED = new Key('/stowage/unindexed')
/** Version 0.1.0 listed each pin's blocks here. Nothing reads them, and GC deletes them. */
export const REACHES = new Key('/stowage/reach')
/** Kubo refuses a record with a field of ours, but takes any metadata. */
export const EXPIRY_FIELD = 'stowage:expiresAt'

const decoder = new TextDecoder()
const segmentOf = (cid: CID): string => toSegment(cid.bytes)

/** The start of the ids of pins that are added together. Ids in a row are quicker to make and to store. */
export const newIdPrefix = (): string => Key.random().name().slice(0, 18)
/** Ends the id of a pin whose DAG Stowage has seen whole. Kubo makes some pins without looking. */
const CHECKED = '570a6ec4'
export const checkedId = (start: string): string => start + CHECKED
export const isCheckedId = (id: string | undefined): boolean => id?.endsWith(CHECKED) === true
/** 32 hexadecimal digits, as in Kubo. */
export function idAt(prefix: string, at: number, isChecked: boolean): string {
  const start = prefix + at.toString(16).padStart(6, '0')
  return isChecked ? checkedId(start) : start.padEnd(32, '0')
}

export const recordKey = (id: string): Key => new Key(`${RECORDS.toString('latin1')}/${id}`)
export const indexOf = (type: RootType, cid: CID): Key => new Key(`${INDEXES[type]}/${segmentOf(cid)}`)
export const indexKey = ({ type, cid }: Pick<RootPin, 'cid' | 'type'>, id: string): Key =>
  new Key(`${INDEXES[type].toString('latin1')}/${segmentOf(cid)}/${toSegment(id)}`)
export const nameIndexOf = (name: string): Key => new Key(`/pins/index/nameIndex/${toSegment(name)}`)

/** The entries that find a pin by its name and by its expiry. */
export function detailKeys({ cid, name, expiresAt }: RootPin, id: string): Key[] {
  const time = String(expiresAt?.getTime()).padStart(16, '0')
  return [
    ...(name ? [new Key(`${nameIndexOf(name)}/${toSegment(id)}`)] : []),
    ...(expiresAt ? [new Key(`${EXPIRIES}/${time}/${segmentOf(cid)}/${id}`)] : []),
  ]
}

/** The CID in the last segment but one, as the indexes and expiries have it. */
export function cidIn(key: Key): CID {
  const path = key.toString('latin1')
  const end = path.lastIndexOf('/')
  return parsed(key, () => decodeCid(fromSegment(path.slice(path.lastIndexOf('/', end - 1) + 1, end))))
}

export const timeIn = (expiry: Key): number => Number(expiry.list().at(-3))

/** Older versions of Kubo put a slash before the id. */
export function idIn(key: Key): string {
  return parsed(key, () => decoder.decode(fromSegment(key.baseNamespace())).replace(/^\//, ''))
}

/**
 * Gives a function that encodes records. Pins that are added together differ only in their CIDs, so it patches a
 * copy of the last record where it can.
 */
export function recordEncoder(): (pin: RootPin) => Uint8Array {
  let last: { pin: RootPin; record: Uint8Array; cidAt: number } | undefined
  return (pin) => {
    const { bytes } = pin.cid
    if (last === undefined || !isLike(pin, last.pin)) {
      // Fields are sorted by length, so the CID comes first.
      const cidAt = encode({ cid: bytes }).length - bytes.length
      last = { pin, record: encodeRecord(pin), cidAt }
    }
    const record = new Uint8Array(last.record)
    record.set(bytes, last.cidAt)
    return record
  }
}

const isLike = (a: RootPin, b: RootPin): boolean =>
  a.cid.bytes.length === b.cid.bytes.length &&
  a.type === b.type &&
  a.name === b.name &&
  a.metadata === b.metadata &&
  a.expiresAt === b.expiresAt

function encodeRecord({ cid, type, name, metadata, expiresAt }: RootPin): Uint8Array {
  const all = expiresAt ? { ...metadata, [EXPIRY_FIELD]: expiresAt.toISOString() } : (metadata ?? {})
  const record = {
    cid: cid.bytes,
    ...(Object.keys(all).length > 0 && { metadata: all }),
    mode: ROOT_TYPES.indexOf(type),
    ...(name && { name }),
  }
  return encode(record, { float64: true })
}

export function decodeRecord(id: string, bytes: Uint8Array): RootPin {
  return parsed(recordKey(id), () => {
    const { cid, mode, name, metadata: all } = decode(bytes)
    const { [EXPIRY_FIELD]: expiry, ...metadata } = all ?? {}
    const type = ROOT_TYPES[mode]
    if (type === undefined) throw new Error(`there is no mode ${quote(mode)}`)
    return {
      cid: decodeCid(cid),
      type,
      ...(name && { name }),
      ...(Object.keys(metadata).length > 0 && { metadata }),
      ...(expiry !== undefined && { expiresAt: new Date(expiry) }),
    }
  })
}

export function hasExpired({ expiresAt }: PinDetails): boolean {
  return expiresAt !== undefined && expiresAt.getTime() <= Date.now()
}

/** To pass over what cannot be read would be to lose a pin. */
export function parsed<T>(key: Key, parse: () => T): T {
  try {
    return parse()
  } catch (cause) {
    throw new InvalidValueError(
      `The pin entry ${quote(key, 300)} in the repo's datastore is damaged. Pin its CID again, or delete that key.`,
      { cause },
    )
  }
}

/** Reserved in stored data. A wider pattern would take in names that users have chosen. */
const MANAGED_PREFIX = 'stowage-cluster:'

/** Marks a pin that its maker will remove by that name, and that therefore nobody else may come to rely on. */
export const isManagedName = (name: string | undefined): boolean => name?.startsWith(MANAGED_PREFIX) === true
