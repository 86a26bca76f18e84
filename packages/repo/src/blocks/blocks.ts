import type { BlockFormats, CidLike } from '@stowage/dag'
import { ByteMap, cidOf, isInline, keyOf, toCid } from '@stowage/dag/internal'
import {
  batchFor,
  checkCall,
  damagedValueIn,
  findSize,
  hasCode,
  mapResults,
  mapSource,
  type OptionTypes,
  onEach,
  storeDamageIn,
} from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type Key,
  NotFoundError,
  type Pair,
  type Source,
  supports,
} from '@stowage/interface-datastore'
import { UNINDEXED_PINS } from '../retention/delete-guard.js'
import { BlockHold } from '../retention/hold.js'
import { multihashesOf } from '../retention/kept-blocks.js'
import type { Retention } from '../retention/sweep.js'
import { sweepAmong } from '../retention/sweep.js'
import type { DataStores } from '../stores/backends.js'
import type { Checking } from './block-checks.js'
import { checkHash, checkRead, checkSize, checkWrite, damaged } from './block-checks.js'
import type { BlockStore } from './block-store.js'
import type { Block, Blocks, Bytes, DeleteOptions, PutOptions } from './block-types.js'

const PUT_OPTIONS = { verify: 'boolean', hold: 'any' } as const
const DELETE_OPTIONS = { force: 'boolean', keepMfs: 'boolean' } as const

/** What the block calls take. */
export interface OpenBlocks extends Retention, Checking {
  readonly stores: DataStores
  readonly blockStore: BlockStore
}

/** `opened` throws if the repo is not open, where `current` gives `undefined`. */
export function repoBlocks(
  path: string,
  formats: BlockFormats,
  opened: () => OpenBlocks,
  current: () => OpenBlocks | undefined,
): Blocks {
  const writable = (options: AbortOptions | undefined, types: OptionTypes): OpenBlocks => {
    // A hold or a check that is passed over in silence would lose a block.
    if (options instanceof BlockHold)
      throw new InvalidParametersError('Pass a hold as { hold }, not by itself.')
    if (options !== undefined) checkCall('a block call', options, types)
    const repo = opened()
    repo.assertWritable()
    return repo
  }
  const explain = (error: unknown, cid: CidLike | undefined, isAlone = false): unknown => {
    if (damagedValueIn(error) !== undefined)
      return damaged({ path }, isAlone ? cid : undefined, `${storeDamageIn(error)?.message}`, {
        cause: error,
      })
    return hasCode(error, 'ERR_NOT_FOUND') && cid !== undefined
      ? new NotFoundError(`There is no block ${cid} in repo ${path}.`, { cause: error })
      : error
  }

  async function read<T>(
    cid: CidLike,
    call: (reader: Datastore, key: Key) => Promise<T>,
    check: (repo: OpenBlocks, cid: CidLike, found: T) => T | Promise<T>,
  ): Promise<T> {
    try {
      const key = keyOf(cid)
      const repo = opened()
      return check(repo, cid, await call(repo.blockStore.readerOf(key), key))
    } catch (error) {
      throw explain(error, cid, true)
    }
  }

  async function has(cid: CidLike, options?: AbortOptions): Promise<boolean> {
    const key = keyOf(cid)
    const { blockStore, dag } = opened()
    try {
      const size = await findSize(blockStore.holderOf(key), key, options)
      return size !== undefined && !dag.isHollow(toCid(cid).multihash, size)
    } catch (error) {
      // A block that is known to be damaged has to be put again, also by code that skips the blocks that are there.
      if (damagedValueIn(error) !== undefined) return false
      throw error
    }
  }

  /** Keys have lost their CIDs, but results come in source order, so the CIDs wait in line for them. */
  function inOrder<Cid extends CidLike, In, Sent, Received, Out>(
    open: () => OpenBlocks,
    source: (repo: OpenBlocks) => Source<In>,
    send: (repo: OpenBlocks, item: In) => { cid: Cid; sent: Sent },
    call: (store: Datastore, sent: Source<Sent>) => AsyncIterable<Received>,
    receive: (cid: Cid, received: Received, repo: OpenBlocks) => Out | Promise<Out>,
  ): AsyncIterable<Out> {
    const waiting: Cid[] = []
    let repo: OpenBlocks
    const enqueue = (item: In): Sent => {
      const { cid, sent } = send(repo, item)
      waiting.push(cid)
      return sent
    }
    return mapResults(
      () => {
        repo = open()
        return call(repo.blockStore, mapSource(source(repo), enqueue))
      },
      (received) => receive(waiting.shift() as Cid, received, repo),
      (error) => explain(error, waiting[0]),
    )
  }

  return {
    async put(cid, bytes, options) {
      const repo = writable(options, PUT_OPTIONS)
      const { key, value } = toPut(repo, { cid, bytes }, options)
      await (options?.verify
        ? repo.track(checkHash(repo, { cid, bytes }).then(() => repo.blockStore.put(key, value, options)))
        : repo.blockStore.put(key, value, options))
      return cid
    },
    get: (cid, options) => read(cid, (reader, key) => reader.get(key, options) as Promise<Bytes>, checkRead),
    has,
    getSize: (cid, options) => read(cid, (reader, key) => reader.getSize(key, options), checkSize),
    async delete(cid, options) {
      const repo = writable(options, DELETE_OPTIONS)
      await repo.blockStore.delete(toDelete(repo, cid, options), options)
    },
    putMany: (blocks, options) =>
      inOrder(
        () => writable(options, PUT_OPTIONS),
        (repo) => (options?.verify ? verified(repo, blocks) : blocks),
        (repo, block) => ({ sent: toPut(repo, block, options), cid: block.cid }),
        (store, pairs) => store.putMany(pairs, options),
        (cid) => cid,
      ),
    getMany: (cids, options) =>
      inOrder(
        opened,
        () => cids,
        (_, cid) => ({ cid, sent: keyOf(cid) }),
        (store, keys) => store.getMany(keys, options),
        (cid, { value }, repo) => {
          const bytes = checkRead(repo, cid, value as Bytes)
          return bytes instanceof Promise ? bytes.then((bytes) => ({ cid, bytes })) : { cid, bytes }
        },
      ),
    deleteMany: (cids, options) =>
      inOrder(
        () => writable(options, DELETE_OPTIONS),
        () => cids,
        (repo, cid) => ({ cid, sent: toDelete(repo, cid, options) }),
        (store, keys) => store.deleteMany(keys, options),
        (cid) => cid,
      ),
    list: (options) => mapResults(() => opened().stores.blocks.queryKeys({}, options), cidOf),
    sync: async (options) => await opened().blockStore.sync(options),

    async putAll(blocks, options) {
      const repo = writable(options, PUT_OPTIONS)
      const batch = batchFor(repo.blockStore)
      for (const block of blocks) {
        const { key, value } = toPut(repo, block, options)
        batch.put(key, value)
      }
      const commit = (): Promise<void> => batch.commit({ signal: options?.signal })
      await (options?.verify
        ? repo.track(onEach(blocks, (block) => checkHash(repo, block)).then(commit))
        : commit())
    },
    async touch(cid, options) {
      const deleting = opened().barrier.touch(toCid(cid).multihash.bytes)
      if (deleting !== undefined) await deleting
      return await has(cid, options)
    },
    async deleteGarbage(cids, options) {
      const repo = writable(options, {})
      const among = multihashesOf(cids.map(toCid).filter((cid) => !isInline(cid)))
      const sweeping = async (): Promise<ByteMap> => {
        const deleted = new ByteMap()
        for await (const keys of sweepAmong(repo, () => among, {
          signal: options?.signal,
          ignores: UNINDEXED_PINS,
        }))
          for (const key of keys) deleted.set(key.toBinary())
        return deleted
      }
      const deleted = await repo.track(sweeping())
      return cids.filter(({ multihash }) => deleted.has(multihash.bytes))
    },

    formats,
    get hashOnRead() {
      return current()?.hashOnRead === true
    },
    get takesSharedMemory() {
      const store = current()?.stores.blocks
      return (
        store !== undefined && supports(store, 'writeProfile') && store.writeProfile().sharedMemory === true
      )
    },
  }
}

function toPut(repo: OpenBlocks, block: Block<CidLike>, options: PutOptions | undefined): Pair {
  const key = keyOf(block?.cid)
  checkWrite(repo, block)
  if (options?.hold !== undefined) BlockHold.of(options.hold, repo).takePut(toCid(block.cid), block.bytes)
  return { key, value: block.bytes }
}

function toDelete({ blockStore }: OpenBlocks, cid: CidLike, options: DeleteOptions | undefined): Key {
  const mode = options?.force ? 'force' : options?.keepMfs ? 'keepMfs' : undefined
  return mode === undefined ? keyOf(cid) : blockStore.deleting(keyOf(cid), mode)
}

async function* verified<B extends Block<CidLike>>(repo: OpenBlocks, blocks: Source<B>): AsyncGenerator<B> {
  for await (const block of mapSource(blocks, (block) => block)) {
    toCid(block?.cid)
    checkWrite(repo, block)
    await checkHash(repo, block)
    yield block
  }
}
