// Moves blocks from one store to another, a batch at a time, so that the disk never holds two copies of them all.
import type { BlockFormats } from '@stowage/dag'
import { cidOf, mapAhead } from '@stowage/dag/internal'
import { damagedValueIn, hasCode } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, type Pair, supports } from '@stowage/interface-datastore'
import { copyPairs, type MoveOptions } from './copy.js'

/** About one segment of a packed store. A batch is held in memory. */
const BATCH_BYTES = 64 * 1024 * 1024
const BATCH_BLOCKS = 16_384
const READS_AT_ONCE = 32

export interface CheckedBlock extends Pair {
  /** `undefined` if neither a hash nor the store can tell. */
  isSound: boolean | undefined
}

interface Batches extends MoveOptions {
  formats: BlockFormats
  batchBlocks?: number | undefined
  /** The room that a value of this length takes in the target. */
  roomFor(bytes: number): number
  /** The room that the next batch may take, if it has more than one block. It may reject. */
  room(): Promise<number>
  /** Has to keep these durably, since they are then deleted without being copied. */
  setAside(damaged: Pair[]): Promise<void>
}

/** Reads every block. A damaged record of a packed store gives the bytes that stand in its place. */
export function checkedBlocks(
  store: Datastore,
  formats: BlockFormats,
  { signal }: AbortOptions,
): AsyncGenerator<CheckedBlock> {
  return mapAhead(store.queryKeys({}, { signal }), READS_AT_ONCE, async (key) => {
    let isSound: boolean | undefined
    const value = await store.get(key, { signal }).catch((error: Error) => {
      const bytes = damagedValueIn(error)
      if (bytes === undefined) throw error
      isSound = false
      return bytes
    })
    const cid = cidOf(key)
    return { key, value, isSound: (cid && (await formats.matches(cid, value))) ?? isSound }
  })
}

/** Empties `from`. Each block is durable in one of the stores at all times, and the keys that `to` has all stay. */
export async function moveBatches(from: Datastore, to: Datastore, options: Batches): Promise<void> {
  const { signal, onProgress, batchBlocks = BATCH_BLOCKS } = options
  let moved = 0
  // An attempt may have been killed between deleting a batch and giving back its room.
  await giveBackRoom(from, options)
  for await (const batch of inBatches(checkedBlocks(from, options.formats, options), batchBlocks, options)) {
    const sound = batch.filter(({ isSound }) => isSound !== false)
    const damaged = batch.filter(({ isSound }) => isSound === false)
    for (const { key, isSound } of sound) {
      const cid = isSound ? undefined : cidOf(key)
      if (cid !== undefined) options.onUnchecked?.(cid)
    }
    const report: MoveOptions['onProgress'] = (step) => onProgress?.({ ...step, count: moved + step.count })
    // Even a block that the target has is put: a killed attempt may have left it there unflushed.
    await copyPairs(() => sound, to, { part: 'blocks', replaces: true, signal, onProgress: report }, true)
    if (damaged.length > 0) await options.setAside(damaged)
    const keys = batch.map(({ key }) => key)
    for await (const _ of from.deleteMany(keys, { signal }));
    await giveBackRoom(from, options)
    moved += sound.length
  }
}

async function giveBackRoom(store: Datastore, { signal }: AbortOptions): Promise<void> {
  if (!supports(store, 'collectGarbage')) return
  await store.collectGarbage({ signal }).catch((error: Error) => {
    // A segment whose file is gone cannot be compacted. Its blocks are found damaged when their turn comes.
    if (!hasCode(error.cause, 'ENOENT')) throw error
  })
}

async function* inBatches(
  blocks: AsyncIterable<CheckedBlock>,
  maxBlocks: number,
  { room, roomFor }: Batches,
): AsyncGenerator<CheckedBlock[]> {
  let [batch, left]: [CheckedBlock[], number] = [[], 0]
  for await (const block of blocks) {
    const needed = roomFor(block.value.length)
    if (batch.length > 0 && (needed > left || batch.length >= maxBlocks)) {
      yield batch
      batch = []
    }
    if (batch.length === 0) left = Math.min(await room(), BATCH_BYTES)
    batch.push(block)
    left -= needed
  }
  if (batch.length > 0) yield batch
}
