// A tag is a record under its name, and a proxy pin: a pin of Kubo's kind whose CID holds a link to what the tag keeps.
// So Kubo's GC keeps that too, and no pin of the tagged CID itself is touched.

import * as dagCbor from '@ipld/dag-cbor'
import { isInline, isTagProxy, PROXY_NONCE_BYTES as NONCE_BYTES, PROXY_START } from '@stowage/dag/internal'
import { quote, unlessMissing } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  byKey,
  type Datastore,
  InvalidValueError,
  Key,
} from '@stowage/interface-datastore'
import { fromHex, toHex } from 'multiformats/bytes'
import { CID } from 'multiformats/cid'
import { identity } from 'multiformats/hashes/identity'
import { HELIA_MFS_ROOT, heliaKeyIn, heliaPinIn, isHeliaTag } from './helia-format.js'
import { checkedId, type IndexEntry, indexKey, type PinDetails } from './pin-format.js'

export const TAGS = new Key('/stowage/tags')
/** Has an empty entry for each partial tag. */
export const PARTIAL_TAGS = new Key('/stowage/partial-tags')
export const PROXY_NAME_PREFIX = 'stowage-tag:'

/** Kubo refuses an identity CID of more than 128 bytes. */
const MAX_LINK_BYTES = 128 - PROXY_START.length - NONCE_BYTES - 5

export interface Tag extends Pick<PinDetails, 'metadata'> {
  name: string
  cid: CID
  /** Present if the DAG may have links to blocks that are not in the repo. */
  partial?: true
  expiresAt?: Date
}

export interface StoredTag extends Tag {
  proxy: CID
  /** Of a partial tag: the root of a list of the blocks that were missing when it was set. */
  missing?: CID | undefined
}

const encoder = new TextEncoder()
/** By default it would drop a leading U+FEFF, and so give another tag's name. */
const decoder = new TextDecoder('utf-8', { ignoreBOM: true })

/** Hexadecimal keeps the order and the prefixes of names, and suits every store. */
const segmentOf = (name: string): string => toHex(encoder.encode(name))
export const tagKey = (name: string, under = TAGS): Key => new Key(`${under}/${segmentOf(name)}`)
export const nameIn = (key: Key): string => decoder.decode(fromHex(key.baseNamespace()))

export const fitsProxy = (cid: CID): boolean => !isInline(cid) && cid.bytes.length <= MAX_LINK_BYTES

/** Each is new, so it is nobody else's pin. It lies in its CID, so it costs no block. */
export function newProxy(link: CID): CID {
  const nonce = fromHex(
    Key.random()
      .name()
      .slice(0, 2 * NONCE_BYTES),
  )
  return CID.createV1(dagCbor.code, identity.digest(dagCbor.encode(['stowage-tag', nonce, link])))
}

export const isProxy: (cid: CID) => boolean = isTagProxy

export const linkIn = (proxy: CID): CID => dagCbor.decode<CID[]>(proxy.multihash.digest)[2] as CID

/** The pin's id follows from the proxy, so that a change needs no search of the pin index. */
export function proxyEntryOf(cid: CID): IndexEntry {
  const id = checkedId(
    toHex(cid.multihash.digest.subarray(PROXY_START.length, PROXY_START.length + NONCE_BYTES)),
  )
  return { cid, type: 'recursive', id, key: indexKey({ cid, type: 'recursive' }, id) }
}

/** A proxy can also get an ordinary pin, as when Kubo exports it and imports it into another repo. That has another id. */
export const isProxyPin = ({ cid, id }: { cid: CID; id?: string | undefined }): boolean =>
  isProxy(cid) && id === proxyEntryOf(cid).id

export function encodeTag({ name: _, cid, proxy, missing, ...details }: StoredTag): Uint8Array {
  return encoder.encode(
    JSON.stringify({ cid: String(cid), proxy: String(proxy), missing: missing?.toString(), ...details }),
  )
}

/** To pass over what cannot be read would be to lose a tag. */
function decodeTag(key: Key, bytes: Uint8Array): StoredTag {
  try {
    const { cid, proxy, missing, partial, expiresAt, metadata } = JSON.parse(decoder.decode(bytes))
    return {
      name: nameIn(key),
      cid: CID.parse(cid),
      proxy: CID.parse(proxy),
      ...(missing && { missing: CID.parse(missing) }),
      ...(partial && { partial }),
      ...(expiresAt && { expiresAt: new Date(expiresAt) }),
      ...(metadata && { metadata }),
    }
  } catch (cause) {
    throw new InvalidValueError(
      `The tag entry ${quote(key, 600)} in the repo's datastore is damaged. Delete that key, and set the tag again.`,
      { cause },
    )
  }
}

/** Also one that has lapsed. */
export async function storedTag(
  store: Datastore,
  name: string,
  options?: AbortOptions,
): Promise<StoredTag | undefined> {
  const bytes = await unlessMissing(store.get(tagKey(name), options))
  return bytes && decodeTag(tagKey(name), bytes)
}

/** With a prefix, they come in the order of their names. */
export async function* storedTags(
  store: Datastore,
  options?: AbortOptions,
  prefix?: string,
): AsyncGenerator<StoredTag> {
  const query =
    prefix === undefined ? { under: TAGS } : { prefix: `${TAGS}/${segmentOf(prefix)}`, orders: [byKey] }
  for await (const { key, value } of store.query(query, options)) yield decodeTag(key, value)
}

export async function* partialTags(store: Datastore, options?: AbortOptions): AsyncGenerator<StoredTag> {
  for await (const key of store.queryKeys({ under: PARTIAL_TAGS }, options)) {
    const tag = await storedTag(store, nameIn(key), options)
    if (tag?.partial) yield tag
  }
}

/** The names of the tags with some proxies, by those proxies as text. */
export async function tagNamesOf(store: Datastore, proxies: CID[]): Promise<Map<string, string>> {
  const [wanted, names] = [new Set(proxies.filter(isProxy).map(String)), new Map<string, string>()]
  if (wanted.size === 0) return names
  for await (const { proxy, name } of storedTags(store))
    if (wanted.has(String(proxy))) names.set(String(proxy), name)
  return names
}

export interface RootWords {
  name: string
  /** Follows the word "remove". */
  removal: string
  /** Whether it is one of Helia's pins. */
  isHelias?: boolean
}

/** A pin's CID or a tag's proxy, for a message. */
export async function describeRoot(store: Datastore, root: CID): Promise<RootWords> {
  const name = (await tagNamesOf(store, [root])).get(String(root))
  if (name === undefined) return { name: `the pin ${root}`, removal: 'the pin' }
  if (!isHeliaTag(name)) return { name: `the tag ${quote(name, 300)}`, removal: 'the tag' }
  const key = heliaKeyIn(name)
  return key.equals(HELIA_MFS_ROOT)
    ? { name: "Helia's MFS root", removal: 'it from MFS with Helia' }
    : { name: `Helia's pin ${heliaPinIn(key)}`, removal: 'the pin', isHelias: true }
}
