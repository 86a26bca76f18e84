import {
  batchFor,
  checkCall,
  hasCode,
  mapResults,
  mapSource,
  type OptionTypes,
  unlessMissing,
} from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  InvalidParametersError,
  type Key,
  NotFoundError,
  type Pair,
  type Source,
} from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { type CidLike, cidOf, keyOf, toCid } from '../block-keys.js'
import type { OpenRepo } from '../lifecycle/open-repo.js'
import { BlockHold, type Hold } from '../retention/hold.js'
import { checkHash, checkRead, checkSize, checkWrite } from './block-checks.js'

export interface Block<Cid extends CidLike = CID> {
  cid: Cid
  bytes: Uint8Array
}

/** Bytes that were read. They are in a plain `ArrayBuffer`, as `Response` and `crypto.subtle` want them. */
type Bytes = Uint8Array<ArrayBuffer>

export interface PutOptions extends AbortOptions {
  /** Refuses bytes that are not those of their CID. */
  verify?: boolean
  /** Adds the blocks to a hold before they are written. */
  hold?: Hold
}

export interface DeleteOptions extends AbortOptions {
  /** Deletes a block even if it is pinned or held. */
  force?: boolean
}

/**
 * Blocks by CID, under the store contract. Only a CID's multihash counts, so its version and codec make no
 * difference. Reads are checked against it if the config has `Datastore.HashOnRead`.
 */
export interface Blocks {
  put<Cid extends CidLike>(cid: Cid, bytes: Uint8Array, options?: PutOptions): Promise<Cid>
  get(cid: CidLike, options?: AbortOptions): Promise<Bytes>
  /** `false` also for a block whose file is empty and should not be, so that it gets put again. */
  has(cid: CidLike, options?: AbortOptions): Promise<boolean>
  getSize(cid: CidLike, options?: AbortOptions): Promise<number>
  /** Rejects with `BlockPinnedError` for a block that is pinned or held. */
  delete(cid: CidLike, options?: DeleteOptions): Promise<void>
  /** Yields each CID once its block is stored, in source order. Runs as it is iterated. */
  putMany<Cid extends CidLike>(blocks: Source<Block<Cid>>, options?: PutOptions): AsyncIterable<Cid>
  getMany<Cid extends CidLike>(
    cids: Source<Cid>,
    options?: AbortOptions,
  ): AsyncIterable<{ cid: Cid; bytes: Bytes }>
  deleteMany<Cid extends CidLike>(cids: Source<Cid>, options?: DeleteOptions): AsyncIterable<Cid>
  /** Every stored block as a version 1 CID with the raw codec, in no set order. Reads no block. */
  list(options?: AbortOptions): AsyncIterable<CID>
  /** Makes every acknowledged write durable, in a repo with `sync: false`. */
  sync(options?: AbortOptions): Promise<void>
}

const PUT_OPTIONS = { verify: 'boolean', hold: 'any' } as const
const DELETE_OPTIONS = { force: 'boolean' } as const

/** `opened` throws if the repo is not open. */
export function repoBlocks(path: string, opened: () => OpenRepo): Blocks {
  const writable = (options: AbortOptions | undefined, types: OptionTypes): OpenRepo => {
    // A hold or a check that is passed over in silence would lose a block.
    if (options instanceof BlockHold)
      throw new InvalidParametersError('Pass a hold as { hold }, not by itself.')
    if (options !== undefined) checkCall('a block call', options, types)
    const repo = opened()
    repo.assertWritable()
    return repo
  }
  const explain = (error: unknown, cid: CidLike | undefined): unknown =>
    hasCode(error, 'ERR_NOT_FOUND') && cid !== undefined
      ? new NotFoundError(`There is no block ${cid} in repo ${path}.`, { cause: error })
      : error

  async function read<T>(
    cid: CidLike,
    call: (reader: Datastore, key: Key) => Promise<T>,
    check: (repo: OpenRepo, cid: CidLike, found: T) => T | Promise<T>,
  ): Promise<T> {
    try {
      const key = keyOf(cid)
      const repo = opened()
      return check(repo, cid, await call(repo.blockStore.readerOf(key), key))
    } catch (error) {
      throw explain(error, cid)
    }
  }

  /** Keys have lost their CIDs, but results come in source order, so the CIDs wait in line for them. */
  function inOrder<Cid extends CidLike, In, Sent, Received, Out>(
    open: () => OpenRepo,
    source: (repo: OpenRepo) => Source<In>,
    send: (repo: OpenRepo, item: In) => { cid: Cid; sent: Sent },
    call: (store: Datastore, sent: Source<Sent>) => AsyncIterable<Received>,
    receive: (cid: Cid, received: Received, repo: OpenRepo) => Out | Promise<Out>,
  ): AsyncIterable<Out> {
    const waiting: Cid[] = []
    let repo: OpenRepo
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
    async has(cid, options) {
      const key = keyOf(cid)
      const { blockStore, dag } = opened()
      const size = await unlessMissing(blockStore.readerOf(key).getSize(key, options))
      return size !== undefined && !dag.hashes.isHollow(toCid(cid).multihash, size)
    },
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
  }
}

/** As `putMany` for one group, but without a copy: the bytes have to stay unchanged until it ends. */
export async function putTogether(repo: OpenRepo, blocks: Block[], hold: Hold | undefined): Promise<void> {
  repo.assertWritable()
  const batch = batchFor(repo.blockStore)
  for (const block of blocks) {
    const { key, value } = toPut(repo, block, { hold })
    batch.put(key, value)
  }
  await batch.commit()
}

function toPut(repo: OpenRepo, block: Block<CidLike>, options: PutOptions | undefined): Pair {
  const key = keyOf(block?.cid)
  checkWrite(repo, block)
  // The put follows any delete that is under way, so there is nothing to wait for.
  if (options?.hold !== undefined) void BlockHold.of(options.hold, repo).take(block.cid)
  return { key, value: block.bytes }
}

function toDelete({ blockStore }: OpenRepo, cid: CidLike, options: DeleteOptions | undefined): Key {
  return options?.force === true ? blockStore.force(keyOf(cid)) : keyOf(cid)
}

async function* verified<B extends Block<CidLike>>(repo: OpenRepo, blocks: Source<B>): AsyncGenerator<B> {
  for await (const block of mapSource(blocks, (block) => block)) {
    toCid(block?.cid)
    checkWrite(repo, block)
    await checkHash(repo, block)
    yield block
  }
}
