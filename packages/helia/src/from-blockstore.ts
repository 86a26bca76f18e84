import { cidOf, joinPieces, keyOf } from '@stowage/dag/internal'
import type { Entry } from '@stowage/datastore-core'
import type { Datastore, Key } from '@stowage/interface-datastore'
import type { Blockstore } from 'interface-blockstore'
import type { CID } from 'multiformats/cid'
import { checkForeign, ForeignStore, unlessNotFound } from './foreign-store.js'

/** A store written for `interface-blockstore`, for a repo's `storageBackends.blocks`. It opens and closes that store. */
export function fromBlockstore(store: Blockstore): Datastore {
  checkForeign('fromBlockstore', 'interface-blockstore', store, 'getAll')
  return new ForeignBlockstore(store, {})
}

class ForeignBlockstore extends ForeignStore<Blockstore> {
  protected override _refuseKey(key: Key): string | undefined {
    return cidOf(key) === undefined
      ? 'it is not a multihash in base32, as Key.fromBinary makes it'
      : undefined
  }

  protected _get(key: Key): Promise<Uint8Array | undefined> {
    return unlessNotFound(async () => await joinPieces(this.store.get(cidOf(key) as CID)))
  }

  protected override async _has(key: Key): Promise<boolean> {
    return await this.store.has(cidOf(key) as CID)
  }

  protected async _put(key: Key, value: Uint8Array): Promise<void> {
    await this.store.put(cidOf(key) as CID, new Uint8Array(value))
  }

  protected async _delete(key: Key): Promise<void> {
    await this.store.delete(cidOf(key) as CID)
  }

  protected async *_iterate(): AsyncGenerator<Entry> {
    for await (const { cid } of this.store.getAll()) yield { key: keyOf(cid) }
  }
}
