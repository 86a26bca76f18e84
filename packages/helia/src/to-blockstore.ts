import { joinPieces } from '@stowage/dag/internal'
import { inGroups, kindOf } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError, type Source } from '@stowage/interface-datastore'
import type { Block, Blocks } from '@stowage/repo'
import type { Blockstore, InputPair } from 'interface-blockstore'
import type { CID } from 'multiformats/cid'
import { signalOf } from './conversions.js'
import { generate } from './generator.js'

/**
 * A repo's `blocks` as the `Blockstore` that Helia takes.
 *
 * It deletes nothing that a pin, a hold or the MFS root keeps. Such a delete is refused, unless its CID came from
 * `getAll`: then it is passed over, so that a sweep such as `helia.gc()` goes on.
 */
export function toBlockstore(blocks: Blocks): Blockstore {
  if (typeof blocks?.deleteGarbage !== 'function')
    throw new InvalidParametersError(`toBlockstore takes the blocks of a Repo, not ${kindOf(blocks)}.`)
  const listed = new WeakSet<CID>()

  async function* read(cid: CID, options: AbortOptions | undefined): AsyncGenerator<Uint8Array> {
    yield await blocks.get(cid, signalOf(options))
  }

  /** Resolves to the CIDs of the blocks that it has deleted. */
  async function remove(cids: CID[], options: AbortOptions = {}): Promise<CID[]> {
    const [named, swept] = [cids.filter((cid) => !listed.has(cid)), cids.filter((cid) => listed.has(cid))]
    for await (const _ of named.length > 0 ? blocks.deleteMany(named, { ...options, keepMfs: true }) : []);
    const gone = new Set([...named, ...(swept.length > 0 ? await blocks.deleteGarbage(swept, options) : [])])
    return cids.filter((cid) => gone.has(cid))
  }

  return {
    async put(cid, bytes, options) {
      return await blocks.put(
        cid,
        ArrayBuffer.isView(bytes) ? bytes : await joinPieces(bytes),
        signalOf(options),
      )
    },
    get: read,
    // Helia asks this in the place of putting a block again, so it has to count as a put for a GC that is running.
    has: (cid, options) => blocks.touch(cid, signalOf(options)),
    async delete(cid, options) {
      await remove([cid], signalOf(options))
    },
    putMany: (pairs, options) => generate(() => blocks.putMany(whole(pairs), signalOf(options)), same),
    getMany: (cids, options) =>
      generate(
        () => blocks.getMany(cids, signalOf(options)),
        ({ cid, bytes }) => ({ cid, bytes: only(bytes) }),
      ),
    async *deleteMany(cids, options) {
      const stop = options?.signal ?? new AbortController().signal
      for await (const group of inGroups(cids, (key) => ({ key }), stop))
        yield* await remove(
          group.map(({ key }) => key),
          signalOf(options),
        )
    },
    getAll(options) {
      return generate(
        () => blocks.list(signalOf(options)),
        (cid) => {
          listed.add(cid)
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
    yield { cid, bytes: ArrayBuffer.isView(bytes) ? bytes : await joinPieces(bytes) }
}
