import type { BlockFormats, CidLike } from '@stowage/dag'
import { keyOf, toCid } from '@stowage/dag/internal'
import { inGroups, overlap, toOptions, toValue, ValueCopies } from '@stowage/datastore-core/internal'
import type { AbortOptions, Source } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { checkWrite } from '../blocks/block-checks.js'
import type { Block, Blocks, PutOptions } from '../blocks/block-types.js'
import type { Member } from './member.js'
import { readLoop } from './readers.js'
import { lend } from './wire-format.js'

/** As many as a packed store takes, which is the most. */
const GROUPS_AT_ONCE = 7

/** Makes one call for each group of a source, several at a time, and yields their results in order. */
export async function* inCalls<In, Item extends { key: unknown; value?: Uint8Array }, Out>(
  source: Source<In>,
  options: AbortOptions | undefined,
  convert: (item: In) => Item,
  call: (group: Item[]) => Promise<Out>,
): AsyncGenerator<Out> {
  const stop = toOptions(options).signal ?? new AbortController().signal
  yield* overlap((busy) => inGroups(source, convert, stop, busy), call, GROUPS_AT_ONCE)
}

/** Blocks are read where they lie, and written by the owner. `joined` throws if the repo is not open, where `current` gives `undefined`. */
export function sharedBlocks(
  formats: BlockFormats,
  joined: () => Member,
  current: () => Member | undefined,
): Blocks {
  const local = (): Blocks => joined().readers.repo.blocks
  const readers = (): Member['readers'] => joined().readers

  function checked({ readers }: Member, block: Block<CidLike>): CID {
    const cid = toCid(block?.cid)
    checkWrite(readers.repo.opening(), block)
    if (!(block.bytes instanceof Uint8Array)) toValue(block.bytes, keyOf(cid))
    return cid
  }
  const put = (
    { caller, holds }: Member,
    cids: CID[],
    values: Uint8Array[],
    options: PutOptions | undefined,
  ): Promise<void> => caller.call('putBlocks', [cids, values], holds.forCall(options, cids))

  return {
    get: async (cid, options) => await local().get(cid, options),
    has: async (cid, options) => await local().has(cid, options),
    getSize: async (cid, options) => await local().getSize(cid, options),
    getMany: (cids, options) => readLoop(readers, ({ blocks }) => blocks.getMany(cids, options)),
    list: (options) => readLoop(readers, ({ blocks }) => blocks.list(options)),

    async put(cid, bytes, options) {
      const member = joined()
      const cids = [checked(member, { cid, bytes })]
      // An abort hands the buffer back to the caller while the write may still be reading it.
      await put(member, cids, [options?.signal ? new Uint8Array(bytes) : bytes], options)
      return cid
    },
    async putAll(blocks, options) {
      const member = joined()
      const cids = Array.from(blocks, (block) => checked(member, block))
      await put(
        member,
        cids,
        Array.from(blocks, ({ bytes }) => bytes),
        options,
      )
    },
    async *putMany(blocks, options) {
      const member = joined()
      const copies = new ValueCopies()
      const groups = inCalls(
        blocks,
        options,
        (block) => ({ key: checked(member, block), value: lend(copies.copy(block.bytes)), given: block.cid }),
        async (group) => {
          await put(
            member,
            group.map(({ key }) => key),
            group.map(({ value }) => value),
            options,
          )
          for (const { value } of group) copies.giveBack(value)
          return group
        },
      )
      for await (const group of groups) for (const { given } of group) yield given
    },
    delete: async (cid, options) => await joined().caller.call('deleteBlocks', [[toCid(cid)]], options),
    async *deleteMany(cids, options) {
      const { caller } = joined()
      const groups = inCalls(
        cids,
        options,
        (given) => ({ key: toCid(given), given }),
        (group) => caller.call('deleteBlocks', [group.map(({ key }) => key)], options).then(() => group),
      )
      for await (const group of groups) for (const { given } of group) yield given
    },
    async deleteGarbage(cids, options) {
      const deleted = new Set(
        (await joined().caller.call('deleteGarbage', [cids.map(toCid)], options)).map(String),
      )
      return cids.filter((cid) => deleted.has(String(toCid(cid))))
    },
    touch: async (cid, options) => await joined().caller.call('touchBlock', [toCid(cid)], toOptions(options)),
    sync: async (options) => await joined().caller.call('syncBlocks', [], toOptions(options)),

    formats,
    get hashOnRead() {
      return current() !== undefined && local().hashOnRead
    },
    get takesSharedMemory() {
      return current() !== undefined && local().takesSharedMemory
    },
  }
}
