import {
  cidOf,
  HELIA_BLOCKS,
  heliaBlockIn,
  heliaBlockKey,
  rootAt,
  type WalkItem,
} from '@stowage/dag/internal'
import type { Write } from '@stowage/datastore-core'
import { addWrite, slices, unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, Key } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { decodeNote, encodeNote, heliaPinKey, heliaPins } from '../pins/helia-format.js'
import type { Tagging } from './change-tags.js'
import { tagHeliaRoot } from './helia-tags.js'

const isSame = (a: CID, b: CID): boolean => a.toV1().equals(b.toV1())

/**
 * Removes Helia's pin of a CID, its tag, and its share in Helia's notes, without needing any of its blocks. The pin itself
 * may be gone, since Helia deletes that before it fails on a broken DAG. Resolves to what is no longer kept, or to
 * `undefined` if there was nothing to remove.
 */
export async function unpinHelia(
  repo: Tagging,
  cid: CID,
  options: AbortOptions,
): Promise<WalkItem[] | undefined> {
  const { datastore } = repo
  const key = heliaPinKey(cid)
  const hadRecord = await datastore.has(key, options)
  const tag = await tagHeliaRoot(repo, key, options, { value: null, alone: () => datastore.delete(key) })
  const { writes, isNamed } = await correctedNotes(repo, cid, options)
  if (!hadRecord && !isNamed) return undefined

  for (const some of slices(writes, 1000)) {
    const batch = datastore.batch()
    for (const write of some) addWrite(batch, write)
    await batch.commit(options)
  }
  await datastore.sync()
  const blocks = writes.flatMap(({ key }) => cidOf(Key.fromBinary(heliaBlockIn(key) as Uint8Array)) ?? [])
  return [...blocks.map((block) => rootAt(block, 0)), ...(tag ? [rootAt(tag.proxy)] : [])]
}

/**
 * The notes are counted anew from the other pins. Their own `pinnedBy` is not enough: when Helia unpins, it leaves
 * the removed pin in the note of a shared block, and drops those that stay.
 */
async function correctedNotes(
  repo: Tagging,
  removed: CID,
  options: AbortOptions,
): Promise<{ writes: Write[]; isNamed: boolean }> {
  const { datastore, dag } = repo
  const pinsByNote = new Map<string, Set<CID>>()
  let isAnyBroken = false
  for await (const { cid, depth } of heliaPins(datastore, options)) {
    for await (const steps of dag.walk([[rootAt(cid, depth)]], { ...options, checksLeaves: false })) {
      for (const step of steps) {
        const note = String(heliaBlockKey(step.cid.multihash.bytes))
        pinsByNote.set(note, (pinsByNote.get(note) ?? new Set<CID>()).add(cid))
        isAnyBroken ||= step.fault !== undefined
      }
    }
  }

  /** Whether a pin stands or is being made. Helia notes its root first, and writes its record last. */
  async function isInUse(pin: CID): Promise<boolean> {
    if (await datastore.has(heliaPinKey(pin), options)) return true
    const key = heliaBlockKey(pin.multihash.bytes)
    const value = await unlessMissing(datastore.get(key, options))
    return value !== undefined && decodeNote(key, value).pinnedBy.some((other) => isSame(other, pin))
  }

  const writes: Write[] = []
  let isNamed = false
  for await (const { key, value } of datastore.query({ under: HELIA_BLOCKS }, options)) {
    const { pinCount, pinnedBy } = decodeNote(key, value)
    const pins = [...(pinsByNote.get(String(key)) ?? [])]
    const others = pinnedBy.filter((pin) => !isSame(pin, removed))
    for (const pin of others)
      if (!pins.some((known) => isSame(known, pin)) && (await isInUse(pin))) pins.push(pin)
    if (others.length < pinnedBy.length) isNamed = true
    // A broken pin may need a block that no walk can reach.
    else if (isAnyBroken || pins.length >= Math.max(pinCount, 1)) continue
    writes.push({ key, value: pins.length > 0 ? encodeNote(pins) : null })
  }
  return { writes, isNamed }
}
