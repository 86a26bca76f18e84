import { unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions, Datastore, Key } from '@stowage/interface-datastore'
import { isRecord } from '../config/json.js'
import { DOUBTS, type Doubt } from '../errors.js'
import { GENERATION_FILE, GENERATION_KEY } from './generation-keys.js'

/** What the datastore and the repo's root each keep, as JSON. A repo that has never had a pin has neither. */
export interface GenerationRecord {
  /** Random. It tells this repo's datastore from any other. */
  id?: string
  generation?: number
  /** In the datastore, a doubt about that store. In the root, a doubt about whichever store is there. */
  doubt?: Doubt
}

export async function readRecord(
  store: Datastore,
  key: Key,
  options?: AbortOptions,
): Promise<GenerationRecord | undefined> {
  const bytes = await unlessMissing(store.get(key, options))
  return bytes && (parse(bytes) ?? { doubt: 'unreadable' })
}

function parse(bytes: Uint8Array): GenerationRecord | undefined {
  let record: unknown
  try {
    record = JSON.parse(new TextDecoder().decode(bytes))
  } catch {
    return undefined
  }
  if (!isRecord(record)) return undefined
  const { id, generation, doubt } = record
  const isWhole =
    doubt === undefined
      ? typeof id === 'string' && Number.isSafeInteger(generation)
      : Object.hasOwn(DOUBTS, String(doubt))
  return isWhole ? record : undefined
}

export async function writeRecord(
  store: Datastore,
  key: Key,
  record: GenerationRecord | undefined,
): Promise<void> {
  if (record === undefined) await store.delete(key)
  else await store.put(key, new TextEncoder().encode(JSON.stringify(record)))
  await store.sync()
}

/** Why a datastore with the record `found` may lack pins, when the root has `expected`. */
export function doubtAbout(
  found: GenerationRecord | undefined,
  expected: GenerationRecord | undefined,
): Doubt | undefined {
  if (found?.doubt !== undefined) return found.doubt
  if (expected?.id === undefined) return expected?.doubt
  if (found?.id !== expected.id) return 'replaced'
  // The datastore is written first, so a crash leaves it ahead of the root and never behind.
  return (found.generation as number) < (expected.generation as number) ? 'outdated' : expected.doubt
}

export async function markDoubtful(datastore: Datastore, doubt: Doubt): Promise<void> {
  await writeRecord(datastore, GENERATION_KEY, { ...(await readRecord(datastore, GENERATION_KEY)), doubt })
}

/**
 * Puts every datastore in doubt, for as long as it takes to make or rebuild one and mark it. After a crash in
 * between, that store would otherwise look sound. Resolves to the way to end this.
 */
export async function doubtAll(root: Datastore, doubt: Doubt): Promise<() => Promise<void>> {
  const before = await readRecord(root, GENERATION_FILE)
  await writeRecord(root, GENERATION_FILE, { ...before, doubt })
  return () => writeRecord(root, GENERATION_FILE, before)
}
