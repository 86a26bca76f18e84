import { BrokenDagError } from '@stowage/dag'
import { ByteMap, keyOf, Visits } from '@stowage/dag/internal'
import type { Write } from '@stowage/datastore-core'
import {
  type Advice,
  hasCode,
  pagesOf,
  quote,
  sameValue,
  throwIfAborted,
  withAdvice,
} from '@stowage/datastore-core/internal'
import { type AbortOptions, ConflictError, type Datastore, NotFoundError } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import type { Pinning } from '../pinning/add-pins.js'
import { type CheckOptions, checkDags } from '../pinning/check-dags.js'
import { ListRecords, listsOf } from '../pins/link-lists.js'
import { hasExpired } from '../pins/pin-format.js'
import {
  encodeTag,
  fitsProxy,
  isProxyPin,
  linkIn,
  newProxy,
  PARTIAL_TAGS,
  PROXY_NAME_PREFIX,
  partialTags,
  proxyEntryOf,
  type StoredTag,
  storedTag,
  storedTags,
  type Tag,
  tagKey,
} from '../pins/tag-format.js'
import { hasAnyCome, type Lists, type ListWriter, writeList, writePartialLists } from './partial-lists.js'

export interface Tagging extends Pinning {
  /** Tells GC of each write. */
  readonly blockStore: Datastore
}

/** The CID that a tag has to have, `null` for none, or `undefined` for any. */
export type Expected = CID | null | undefined

/** Gives the work the tag as it is stored, after the earlier changes to it. Sweeps and closing wait for the work. */
export function changing<T>(
  repo: Tagging,
  name: string,
  work: (old: StoredTag | undefined) => Promise<T>,
): Promise<T> {
  const inOrder = repo.pinWriter.inOrder([tagKey(name)], async () =>
    work(await storedTag(repo.datastore, name)),
  )
  return repo.track(repo.barrier.walking('pin', inOrder))
}

function expect(name: string, old: StoredTag | undefined, expected: Expected): void {
  const cid = old === undefined || hasExpired(old) ? undefined : old.cid
  if (expected === undefined || (expected === null ? cid === undefined : cid?.toV1().equals(expected.toV1())))
    return
  throw new ConflictError(
    `The tag ${quote(name, 300)} ${cid === undefined ? 'does not exist' : `is at ${cid}`}, and was expected ${expected === null ? 'not to exist' : `at ${expected}`}. Nothing was changed.`,
  )
}

export const shown = ({ proxy: _, missing: __, ...tag }: StoredTag): Tag => tag

/** `partial: false` overrides a detail that would be kept. */
export type TagChange = Omit<Tag, 'partial'> & { partial?: boolean }

/** Resolves to the tag that it has set. */
export function setTag(
  repo: Tagging,
  given: TagChange,
  expected: Expected,
  { keepDetails, ...options }: CheckOptions & { keepDetails?: boolean | undefined },
): Promise<Tag> {
  return changing(repo, given.name, async (old) => {
    throwIfAborted(options.signal)
    expect(given.name, old, expected)
    const kept = keepDetails && old !== undefined && !hasExpired(old) ? shown(old) : undefined
    const { partial, ...details } = { ...kept, ...given }
    const tag: Tag = { ...details, ...(partial && { partial }) }
    await replace(repo, tag, old, options)
    return tag
  })
}

interface ReplaceOptions extends CheckOptions {
  /** Written in the same step as the tag. */
  commits?: Write[]
  /** Keeps this many levels of links, as far as they can be read, and refuses no DAG. */
  bestEffortDepth?: number
}

/** raw, dag-pb, dag-cbor and dag-json. Kubo's GC may fail to decode a block of any other codec that Stowage takes. */
const PLAIN_CODECS = [0x55, 0x70, 0x71, 0x0129]

export async function replace(
  repo: Tagging,
  tag: Tag,
  old: StoredTag | undefined,
  { commits = [], bestEffortDepth, ...options }: ReplaceOptions,
): Promise<void> {
  const { barrier, datastore, dag } = repo
  const { name, cid, partial, expiresAt } = tag
  const held = new ByteMap()
  const holds = [held]
  const writer: ListWriter = {
    dag,
    hold: ({ multihash }) => barrier.hold(held, multihash.bytes),
    async put(cid, bytes) {
      await writer.hold(cid)
      // A damaged list is written again, since no caller has its bytes to put.
      if (!sameValue((await dag.find(cid, {})) ?? null, bytes)) await repo.blockStore.put(keyOf(cid), bytes)
    },
  }
  const base = old && { cid: linkIn(old.proxy), stands: () => datastore.has(proxyEntryOf(old.proxy).key) }
  const isBestEffort = bestEffortDepth !== undefined
  const stopsAt = ({ code }: CID): boolean => isBestEffort && !PLAIN_CODECS.includes(code)
  const check = (link: CID) => {
    const visits = new Visits()
    holds.push(visits.blocks)
    return checkDags(repo, [link], 'recursive', visits, { ...options, base, stopsAt })
  }

  try {
    // Making a whole tag partial is the way to accept its gaps.
    const earlier = old?.partial && !hasExpired(old) ? linkIn(old.proxy) : undefined
    const listBlocks = () =>
      writePartialLists(writer, cid, { signal: options.signal, bestEffortDepth, earlier })
    const isLimited = isBestEffort && bestEffortDepth < Infinity
    let lists: Lists = isLimited
      ? await listBlocks()
      : { link: fitsProxy(cid) ? cid : await writeList(writer, [cid]) }
    let { broken, records } = await check(lists.link)
    if ((partial || isBestEffort) && broken !== undefined) {
      lists = await listBlocks()
      ;({ broken, records } = await check(lists.link))
    }
    if (broken !== undefined) {
      const error = new BrokenDagError(`Cannot tag ${cid}`, { ...broken, root: cid }, 'The tag is as it was.')
      if (partial || error.problem !== 'missing') throw error
      // Even a partial tag needs its root.
      throw withAdvice(error, broken.cid.equals(cid) ? 'Put all of its blocks first.' : PARTIAL_ADVICE)
    }

    const proxy = newProxy(lists.link)
    const ofProxy = new ListRecords()
    for (const list of listsOf(proxy, [lists.link])) ofProxy.add(list)
    const partialKey = tagKey(name, PARTIAL_TAGS)
    await repo.pinWriter.changeTag({
      pin: { cid: proxy, type: 'recursive', name: PROXY_NAME_PREFIX + name, expiresAt },
      oldProxy: old?.proxy,
      records: [...records, ...ofProxy.take()],
      others: partial || old?.partial ? [{ key: partialKey, value: partial ? new Uint8Array(0) : null }] : [],
      commits: [
        { key: tagKey(name), value: encodeTag({ ...tag, proxy, missing: lists.missing }) },
        ...commits,
      ],
    })
  } finally {
    for (const blocks of holds) barrier.release(blocks)
    repo.expiry.note(expiresAt)
  }
}

const PARTIAL_ADVICE: Advice = {
  kind: 'tagPartially',
  text: 'Put all of its blocks first, or set the tag with { partial: true }.',
}

export function noTag(repo: { path: string }, name: string): NotFoundError {
  return new NotFoundError(`Repo ${repo.path} has no tag ${quote(name, 300)}.`)
}

/** Resolves to the tag that it has deleted. */
export function deleteTag(
  repo: Tagging,
  name: string,
  expected: Expected,
  { signal, free }: AbortOptions & { free?: boolean | undefined },
): Promise<StoredTag> {
  return changing(repo, name, async (old) => {
    throwIfAborted(signal)
    expect(name, old, expected)
    if (old === undefined || hasExpired(old)) throw noTag(repo, name)
    if (free) await repo.generation.assertCurrent({ signal })
    await remove(repo, old)
    return old
  })
}

export function remove(
  { pinWriter }: Tagging,
  { name, proxy, partial }: StoredTag,
  commits: Write[] = [],
): Promise<void> {
  return pinWriter.changeTag({
    oldProxy: proxy,
    others: partial ? [{ key: tagKey(name, PARTIAL_TAGS), value: null }] : [],
    commits: [{ key: tagKey(name), value: null }, ...commits],
  })
}

/** For GC. Removes lapsed tags, and the proxy pins that a crash has left without a tag on a store with no atomic batches. */
export async function removeLeftovers(repo: Tagging, options: AbortOptions): Promise<void> {
  const proxies = new ByteMap()
  for await (const page of repo.pinReader.entries('recursive', options))
    for (const entry of page) if (isProxyPin(entry)) proxies.set(entry.cid.bytes, 1)
  // A new proxy pin is written before its tag.
  await repo.pinWriter.settled()
  for await (const tags of pagesOf(storedTags(repo.datastore, options))) {
    for (const { proxy } of tags) proxies.set(proxy.bytes, 0)
    const removeIfLapsed = ({ name }: Tag): Promise<unknown> =>
      changing(repo, name, async (tag) => tag !== undefined && hasExpired(tag) && remove(repo, tag))
    await Promise.all(tags.filter(hasExpired).map(removeIfLapsed))
  }
  for (let at = 0; at < proxies.size; at++)
    if (proxies.valueAt(at) === 1)
      await repo.pinWriter.changeTag({ oldProxy: CID.decode(proxies.keyAt(at).slice()) })
}

/** For closing. Kubo keeps only what a partial tag's lists have, so they take in the blocks that have come since. */
export async function extendPartialTags(repo: Tagging): Promise<void> {
  for await (const { name } of partialTags(repo.datastore)) {
    await changing(repo, name, async (old) => {
      if (old?.missing === undefined || hasExpired(old) || !(await hasAnyCome(repo.dag, old.missing))) return
      await replace(repo, old, old, {}).catch((error) => {
        // The tag stays as it was, and GC and verify name the block.
        if (!hasCode(error, 'ERR_BROKEN_DAG')) throw error
      })
    })
  }
}
