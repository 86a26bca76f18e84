import { type AbortOptions, InvalidParametersError, type Source } from '@stowage/interface-datastore'
import type { Block, Blocks } from '@stowage/repo'
import { hasCode, hasOpening, kindOf, openingOf, toCid } from '@stowage/repo/internal'
import type { Blockstore, InputPair } from 'interface-blockstore'
import type { CID } from 'multiformats/cid'
import { joined, signalOf } from './conversions.js'
import { generate } from './generator.js'
import { KeptBlocks } from './kept-blocks.js'

/**
 * A repo's `blocks` as the `Blockstore` that Helia takes.
 *
 * It deletes nothing that a pin, a hold or the MFS root keeps. Such a delete is refused, unless its CID came from
 * `getAll`: then it is passed over, so that a sweep such as `helia.gc()` goes on.
 */
export function toBlockstore(blocks: Blocks): Blockstore {
  if (!hasOpening(blocks) || typeof blocks.list !== 'function')
    throw new InvalidParametersError(`toBlockstore takes the blocks of a Repo, not ${kindOf(blocks)}.`)
  const listed = new WeakMap<CID, KeptBlocks>()

  async function* read(cid: CID, options: AbortOptions | undefined): AsyncGenerator<Uint8Array> {
    yield await blocks.get(cid, signalOf(options))
  }

  async function* deletable(cids: Source<CID>, options: AbortOptions = {}): AsyncGenerator<CID> {
    const kept = new KeptBlocks(blocks)
    for await (const cid of cids) {
      const sweep = listed.get(cid)
      if (sweep === undefined) await kept.refuseMfs(toCid(cid), options)
      if (!(await sweep?.has(cid, options))) yield cid
    }
  }

  return {
    async put(cid, bytes, options) {
      return await blocks.put(cid, ArrayBuffer.isView(bytes) ? bytes : await joined(bytes), signalOf(options))
    },
    get: read,
    // Helia asks this in the place of putting a block again, so it has to count as a put for a GC that is running.
    async has(cid, options) {
      const deleting = openingOf(blocks).keeper.touch(toCid(cid).multihash.bytes)
      if (deleting !== undefined) await deleting
      return await blocks.has(cid, signalOf(options))
    },
    async delete(cid, options) {
      try {
        for await (const _ of deletable([cid], signalOf(options))) await blocks.delete(cid, signalOf(options))
      } catch (error) {
        // It has been pinned since it was found not to be.
        if (!listed.has(cid) || !hasCode(error, 'ERR_BLOCK_PINNED')) throw error
      }
    },
    putMany: (pairs, options) => generate(() => blocks.putMany(whole(pairs), signalOf(options)), same),
    getMany: (cids, options) =>
      generate(
        () => blocks.getMany(cids, signalOf(options)),
        ({ cid, bytes }) => ({ cid, bytes: only(bytes) }),
      ),
    deleteMany: (cids, options) =>
      generate(() => blocks.deleteMany(deletable(cids, signalOf(options)), signalOf(options)), same),
    getAll(options) {
      const kept = new KeptBlocks(blocks)
      return generate(
        () => blocks.list(signalOf(options)),
        (cid) => {
          listed.set(cid, kept)
          return { cid, bytes: read(cid, options) }
        },
      )
    },
  }
}

const same = (cid: CID): CID => cid

function* only(bytes: Uint8Array): Generator<Uint8Array> {
  yield bytes
}

async function* whole(pairs: Source<InputPair>): AsyncGenerator<Block> {
  for await (const { cid, bytes } of pairs)
    yield { cid, bytes: ArrayBuffer.isView(bytes) ? bytes : await joined(bytes) }
}
