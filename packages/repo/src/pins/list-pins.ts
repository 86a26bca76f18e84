import { BrokenDagError, type CidLike } from '@stowage/dag'
import { ByteMap, rootAt, toCid, Visits, type WalkItem } from '@stowage/dag/internal'
import { checkCall, quote, withAdvice } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { hasExpired, type PinDetails, ROOT_TYPES, type RootPin, type RootType } from './pin-format.js'
import { type PinReader, pinOf, type StoredPin } from './pin-reader.js'
import type { ByCodec, PinnedBlocks } from './pinned-blocks.js'
import { type Walkable, walkRoots } from './root-walk.js'
import { isProxyPin } from './tag-format.js'

export interface Pin extends PinDetails {
  cid: CID
  type: 'recursive' | 'direct' | 'indirect'
  /** Of an indirect pin: a recursive pin that leads to it. */
  root?: CID
  /** Unlike the options of the same names, these two are never present as `undefined`. */
  name?: string
  expiresAt?: Date
}

export interface PinQuery extends AbortOptions {
  /** The default is the recursive and the direct pins, which reads no block. With `cid`, it is `'all'`. */
  type?: Pin['type'] | 'all' | undefined
  /** Only the pins of exactly this name. */
  name?: string | undefined
  /** Only the pin of this CID, and an indirect pin for each recursive one that leads to it. */
  cid?: CidLike | undefined
  /** With `false`, pins come without `name`, `metadata` and `expiresAt`. A long list is then much faster. */
  details?: boolean | undefined
}

const TYPES = [...ROOT_TYPES, 'indirect', 'all']

export interface PinListing extends Walkable {
  readonly pinReader: PinReader
  readonly pinnedBlocks: PinnedBlocks
  /** Does nothing in a read-only repo. */
  removeLapsedPins(options: AbortOptions): Promise<void>
}

export async function* listPins(repo: PinListing, query: PinQuery & ByCodec = {}): AsyncGenerator<Pin> {
  const options = checkCall('pins.ls', query, {
    type: 'string',
    name: 'string',
    cid: 'any',
    details: 'boolean',
    ...(query?.byCodec && { byCodec: 'boolean' }),
  })
  const cid = query.cid === undefined ? undefined : toCid(query.cid)
  const { name, type = cid && 'all', details = true } = query
  if (type !== undefined && !TYPES.includes(type))
    throw new InvalidParametersError(`A pin's type is ${TYPES.join(', ')}, not ${quote(type)}.`)
  const types = ROOT_TYPES.filter((one) => type === undefined || type === 'all' || type === one)

  if (!details && cid === undefined && name === undefined) {
    // Without their records, lapsed pins look like the others.
    await repo.removeLapsedPins(options)
    for (const type of types)
      for await (const page of repo.pinReader.entries(type, options))
        for (const entry of page) if (!isProxyPin(entry)) yield { cid: entry.cid, type }
  } else {
    const isAsked = (pin: RootPin): boolean =>
      types.includes(pin.type) && !hasExpired(pin) && (name === undefined || pin.name === name)
    for await (const page of storedPins(repo, types, { cid, name }, options)) {
      for (const stored of page) {
        if (isProxyPin(stored)) continue
        const pin = pinOf(stored)
        if (isAsked(pin)) yield details ? pin : { cid: pin.cid, type: pin.type }
      }
    }
  }
  if (name !== undefined || (type !== 'all' && type !== 'indirect')) return
  await repo.removeLapsedPins(options)
  yield* cid === undefined
    ? indirectPins(repo, type === 'all', options)
    : indirectPinsOf(repo, cid, { ...options, byCodec: query.byCodec })
}

async function* storedPins(
  { pinReader }: PinListing,
  types: RootType[],
  { cid, name }: Partial<RootPin>,
  options: AbortOptions,
): AsyncGenerator<StoredPin[]> {
  if (cid !== undefined) yield await pinReader.find(cid, options)
  else if (name)
    for await (const named of pinReader.named(name, options)) yield await pinReader.find(named, options)
  else
    for (const type of types)
      for await (const page of pinReader.entries(type, options))
        yield await pinReader.withRecords(page, options)
}

/** As in Kubo, no block is listed twice, and a recursive pin is not listed as indirect. */
async function* indirectPins(
  repo: PinListing,
  afterDirect: boolean,
  options: AbortOptions,
): AsyncGenerator<Pin> {
  const listed = new ByteMap()
  for (const type of afterDirect ? ROOT_TYPES : (['recursive'] as const))
    for await (const page of repo.pinReader.entries(type, options))
      for (const { cid } of page) listed.set(cid.toV1().bytes)

  async function* list(): AsyncGenerator<WalkItem[]> {
    for await (const page of repo.pinReader.entries('recursive', options))
      yield page
        .filter((entry) => !isProxyPin(entry) && !repo.dag.formats.isLeaf(entry.cid))
        .map(({ cid }) => rootAt(cid))
  }
  const has = async (cid: CID): Promise<boolean> => (await repo.pinReader.find(cid, options)).length > 0
  const walking = { ...options, checksLeaves: false, visits: new Visits() }
  for await (const steps of walkRoots(repo, { list, has }, walking)) {
    for (const step of steps) {
      const { cid, root, fault } = step
      if (fault !== undefined)
        throw withAdvice(new BrokenDagError(`Cannot list the blocks of the pin ${root}`, step, ''), {
          kind: 'verify',
          text: 'verify() lists all damage.',
        })
      if (cid !== root && !listed.has(cid.toV1().bytes)) yield { cid, type: 'indirect', root }
    }
  }
}

async function* indirectPinsOf(
  { pinnedBlocks }: PinListing,
  cid: CID,
  options: AbortOptions & ByCodec,
): AsyncGenerator<Pin> {
  if (!(await pinnedBlocks.test())(cid.multihash.bytes)) return
  for (const pin of await pinnedBlocks.pinsOf([cid], options))
    if (!pin.cid.equals(cid) && pin.type !== 'tag') yield { cid, type: 'indirect', root: pin.cid }
}
