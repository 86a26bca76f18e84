import type { CidLike } from '@stowage/dag'
import { rootAt, toCid } from '@stowage/dag/internal'
import { abortable, checkCall, kindOf, quote } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import { checkedDetails } from '../pinning/pin-options.js'
import { HELIA_TAG_PREFIX, isHeliaTag } from '../pins/helia-format.js'
import { hasExpired } from '../pins/pin-format.js'
import { storedTag, storedTags, type Tag } from '../pins/tag-format.js'
import { BlockHold, type Hold } from '../retention/hold.js'
import { freeDags } from '../retention/sweep.js'
import {
  deleteTag,
  type Expected,
  noTag,
  setTag,
  shown,
  type TagChange,
  type Tagging,
} from './change-tags.js'

/** With the prefix of its proxy pin's name, it stays within Kubo's 255 bytes. */
const MAX_NAME_BYTES = 240

interface Condition extends AbortOptions {
  /** The CID that the tag must have now, or `null` if it must not exist. Otherwise the call rejects with `ConflictError`. */
  expected?: CidLike | null | undefined
}

export interface SetTagOptions extends Condition {
  /** Keeps what is there of a DAG whose links may lead to blocks that are not in the repo. */
  partial?: boolean | undefined
  /** When the tag lapses. */
  expiresAt?: Date | undefined
  /** Anything that JSON can hold. */
  metadata?: object | undefined
  /** Keeps the tag's `partial`, `expiresAt` and `metadata` as they are at that moment, other than those that are given. */
  keepDetails?: boolean | undefined
  /** The hold that the new blocks were put with. Those that it has seen to have no links are then not read again. */
  hold?: Hold | undefined
}

export interface DeleteTagOptions extends Condition {
  /** Also removes the tag's blocks, as far as nothing else keeps them. */
  free?: boolean | undefined
}

/** Names that keep a DAG and can be moved. Each change is atomic and durable, and those to one name take effect in call order. */
export interface Tags {
  /** Makes or replaces the tag, with only the details given. Rejects with `BrokenDagError` unless all blocks are there. */
  set(name: string, cid: CidLike, options?: SetTagOptions): Promise<Tag>
  /** Rejects with `NotFoundError` if there is no such tag. */
  get(name: string, options?: AbortOptions): Promise<Tag>
  /** Rejects with `NotFoundError` if there is no such tag. `freed` is a number of blocks. */
  delete(name: string, options?: DeleteTagOptions): Promise<{ freed: number }>
  /** In the order of the names' bytes. Reads no block. */
  list(query?: AbortOptions & { prefix?: string | undefined }): AsyncIterable<Tag>
}

/** `opened` throws if the repo is not open. */
export function repoTags(opened: () => Tagging): Tags {
  return {
    async set(name, cid, options = {}) {
      const repo = opened()
      const { signal } = checkCall('tags.set', options, {
        expected: 'any',
        partial: 'boolean',
        expiresAt: 'any',
        metadata: 'any',
        keepDetails: 'boolean',
        hold: 'any',
      })
      const tag: TagChange = {
        name: checkedName(name),
        cid: toCid(cid),
        ...(options.partial !== undefined && { partial: options.partial }),
        ...checkedDetails('tag', options),
      }
      const isLeaf = options.hold && BlockHold.of(options.hold, repo).isLeaf
      repo.assertWritable()
      const { keepDetails } = options
      return await abortable(setTag(repo, tag, expectedBy(options), { signal, isLeaf, keepDetails }), signal)
    },
    async get(name, given = {}) {
      const [repo, options] = [opened(), checkCall('tags.get', given, {})]
      const tag = await repo.track(storedTag(repo.datastore, checkedName(name), options))
      if (tag === undefined || hasExpired(tag)) throw noTag(repo, name)
      return shown(tag)
    },
    async delete(name, given = {}) {
      const [repo, options] = [
        opened(),
        checkCall('tags.delete', given, { expected: 'any', free: 'boolean' }),
      ]
      const [expected, { free }] = [expectedBy(given), given]
      checkedName(name)
      repo.assertWritable()
      const deleting = async (): Promise<{ freed: number }> => {
        const { proxy, cid } = await deleteTag(repo, name, expected, { ...options, free })
        return { freed: free ? await freeDags(repo, [rootAt(proxy), rootAt(cid)], options) : 0 }
      }
      return await abortable(repo.track(deleting()), options.signal)
    },
    async *list(query = {}) {
      const options = checkCall('tags.list', query, { prefix: 'string' })
      const { prefix = '' } = query
      if (prefix !== '') checkedName(prefix)
      for await (const tag of storedTags(opened().datastore, options, prefix))
        if (!hasExpired(tag) && !isHeliaTag(tag.name)) yield shown(tag)
    },
  }
}

const expectedBy = ({ expected }: Condition): Expected =>
  expected === undefined || expected === null ? expected : toCid(expected)

function checkedName(name: string): string {
  const isText = typeof name === 'string'
  if (isText && isHeliaTag(name))
    throw new InvalidParametersError(
      `Names that begin with ${HELIA_TAG_PREFIX} are for the tags of Helia's pins. Choose another than ${quote(name)}.`,
    )
  if (
    isText &&
    /^[^\p{Cc}\p{Surrogate}]+$/u.test(name) &&
    new TextEncoder().encode(name).length <= MAX_NAME_BYTES
  )
    return name
  throw new InvalidParametersError(
    `A tag's name is text of 1 to ${MAX_NAME_BYTES} bytes without control characters, not ${isText ? quote(name) : kindOf(name)}.`,
  )
}
