// Kubo knows neither Helia's pins nor the key of its MFS root. So each of those records has a tag, which Kubo's GC honours.
import { ByteMap } from '@stowage/dag/internal'
import { hasCode, onEach, pagesOf, throwIfAborted, unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import {
  HELIA_MFS_ROOT,
  HELIA_PINS,
  HELIA_TAG_PREFIX,
  type HeliaRoot,
  heliaKeyIn,
  heliaRootIn,
} from '../pins/helia-format.js'
import { isProxyPin, proxyEntryOf, type StoredTag, storedTags } from '../pins/tag-format.js'
import { changing, remove, replace, type Tagging } from './change-tags.js'
import { hasAnyCome } from './partial-lists.js'

export interface RecordWrite {
  /** `null` deletes the record. */
  value: Uint8Array | null
  /** Makes the write by itself, for when the tag stays as it is. */
  alone(): Promise<unknown>
}

/**
 * Makes a record's tag agree with it, and resolves to the tag that it had. A `write` to the record is made in the
 * same step, so that no crash leaves a record without its tag, or a tag without its record.
 */
export function tagHeliaRoot(
  repo: Tagging,
  key: Key,
  { signal }: AbortOptions,
  write?: RecordWrite,
): Promise<StoredTag | undefined> {
  const name = HELIA_TAG_PREFIX + key
  return changing(repo, name, async (old) => {
    throwIfAborted(signal)
    const value = write ? write.value : await unlessMissing(repo.datastore.get(key, { signal }))
    const root = value ? heliaRootIn(key, value) : undefined
    const commits = write ? [{ key, value: write.value }] : []
    const isCurrent = async (tag: StoredTag, root: HeliaRoot): Promise<boolean> =>
      (await covers(repo, tag, root)) && (await repo.datastore.has(proxyEntryOf(tag.proxy).key))

    if (root === undefined) await (old === undefined ? write?.alone() : remove(repo, old, commits))
    else if (old !== undefined && (await isCurrent(old, root))) await write?.alone()
    else {
      const { cid, depth } = root
      const tag = { name, cid, ...(depth < Infinity && { metadata: { depth } }) }
      await replace(repo, tag, old, { signal, commits, bestEffortDepth: depth })
    }
    return old
  })
}

async function covers({ dag }: Tagging, tag: StoredTag, { cid, depth }: HeliaRoot): Promise<boolean> {
  const isSame = tag.cid.equals(cid) && (tag.metadata?.depth ?? Infinity) === depth
  return isSame && !(tag.missing !== undefined && (await hasAnyCome(dag, tag.missing)))
}

/** Catches up with what was written without its tag, as by version 0.1.0, and with missing blocks that have come. */
export async function tagAllHeliaRoots(repo: Tagging, options: AbortOptions = {}): Promise<void> {
  const { datastore } = repo
  const roots = new Map<string, HeliaRoot>()
  const note = (key: Key, value: Uint8Array | undefined): void => {
    const root = value && heliaRootIn(key, value)
    if (root !== undefined) roots.set(String(key), root)
  }
  note(HELIA_MFS_ROOT, await unlessMissing(datastore.get(HELIA_MFS_ROOT, options)))
  for await (const { key, value } of datastore.query({ under: HELIA_PINS }, options)) note(key, value)

  const proxies = new ByteMap()
  for await (const page of roots.size > 0 ? repo.pinReader.entries('recursive', options) : [])
    for (const entry of page) if (isProxyPin(entry)) proxies.set(entry.cid.bytes)
  const due = new Set(roots.keys())
  for await (const tag of storedTags(datastore, options, HELIA_TAG_PREFIX)) {
    const key = String(heliaKeyIn(tag.name))
    const root = roots.get(key)
    if (root !== undefined && proxies.has(tag.proxy.bytes) && (await covers(repo, tag, root))) due.delete(key)
    else due.add(key)
  }

  // A write would make a datastore that is in doubt look like one with roots of its own.
  if (due.size === 0 || (await repo.generation.doubt(options)) !== undefined) return
  // Blocks that cannot be read now keep no other root from its tag. GC and verify name them.
  const unlessBroken = (error: unknown): void => {
    if (!hasCode(error, 'ERR_BROKEN_DAG')) throw error
  }
  for await (const keys of pagesOf(due, 32))
    await onEach(keys, (key) => tagHeliaRoot(repo, new Key(key), options).catch(unlessBroken))
}
