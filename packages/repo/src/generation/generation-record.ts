import { parseJson, unlessMissing } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, Key } from '@stowage/interface-datastore'
import { isRecord } from '../config/json.js'
import { DOUBTS, type Doubt } from '../errors.js'
import { GENERATION_FILE, GENERATION_KEY } from './generation-keys.js'

/** Roots that are made anew for each run would otherwise add to the datastore's list without end. */
const MAX_GENERATIONS = 64

/** What the datastore and the repo's root each keep, as JSON. A repo that has never had a pin has neither. */
export interface GenerationRecord {
  /** Random. It tells this repo's datastore from any other. */
  id?: string
  /**
   * Random tokens, oldest first. The root has its last two. The datastore has the last two of each root that it is
   * used with, which is more than one where several machines take turns on a shared store.
   */
  generations?: string[]
  /** In the root: the datastore was one that the application passes in. */
  external?: true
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
    record = parseJson(new TextDecoder().decode(bytes), 'The generation record')
  } catch {
    return undefined
  }
  if (!isRecord(record)) return undefined
  const { id, generations, doubt } = record
  const hasGeneration = typeof id === 'string' && Array.isArray(generations) && generations.length > 0
  const isWhole =
    doubt === undefined
      ? hasGeneration
      : Object.hasOwn(DOUBTS, String(doubt)) && (id === undefined || hasGeneration)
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
  return found.generations?.includes(expected.generations?.at(-1) as string) ? expected.doubt : 'outdated'
}

/**
 * The records of the next generation. The datastore's is written first, and keeps the present generation, so a crash
 * between the two writes leaves them matching.
 */
export function nextRecords(
  found: GenerationRecord | undefined,
  expected: GenerationRecord | undefined,
): { datastore: GenerationRecord; root: GenerationRecord } {
  const [id, next] = [found?.id ?? Key.random().name(), Key.random().name()]
  const [present, ended] = expected?.generations?.toReversed() ?? []
  const others = found?.generations?.filter((generation) => generation !== ended) ?? []
  return {
    datastore: { id, generations: [...others, next].slice(-MAX_GENERATIONS) },
    root: { id, generations: present === undefined ? [next] : [present, next] },
  }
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
