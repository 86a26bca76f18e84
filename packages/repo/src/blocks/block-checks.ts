// What is checked of a block's bytes on their way in and out.
import { kindOf } from '@stowage/datastore-core/internal'
import { InvalidValueError } from '@stowage/interface-datastore'
import { type CidLike, toCid } from '../block-keys.js'
import { DamagedBlockError } from '../errors.js'
import type { OpenRepo } from '../lifecycle/open-repo.js'
import type { Block } from './blocks.js'

const wrongBytes = (cid: CidLike): DamagedBlockError =>
  new DamagedBlockError(`Cannot put block ${cid}: the bytes given are not those of that CID.`)

const damaged = ({ path }: OpenRepo, cid: CidLike, how: string): DamagedBlockError =>
  new DamagedBlockError(`Block ${cid} in repo ${path} is damaged: ${how}. Put it again to repair it.`)

export function checkWrite({ dag }: OpenRepo, { cid, bytes }: Block<CidLike>): void {
  if (!ArrayBuffer.isView(bytes)) {
    throw new InvalidValueError(
      `The bytes of block ${cid} must be a Uint8Array, not ${kindOf(bytes)}. A block is { cid, bytes }.`,
    )
  }
  // It could never be read, and would replace a sound block.
  if (bytes.length === 0 && dag.hashes.isHollow(toCid(cid).multihash, 0)) throw wrongBytes(cid)
}

export async function checkHash(repo: OpenRepo, { cid, bytes }: Block<CidLike>): Promise<void> {
  if (!(await repo.dag.hashes.check(toCid(cid), bytes))) throw wrongBytes(cid)
}

export function checkSize(repo: OpenRepo, cid: CidLike, size: number): number {
  if (size === 0 && repo.dag.hashes.isHollow(toCid(cid).multihash, 0)) throw damaged(repo, cid, 'it is empty')
  return size
}

/** Gives a promise only if it has to hash. */
export function checkRead<B extends Uint8Array>(repo: OpenRepo, cid: CidLike, bytes: B): B | Promise<B> {
  checkSize(repo, cid, bytes.length)
  if (!repo.hashOnRead) return bytes
  return repo.dag.hashes
    .check(toCid(cid), bytes)
    .then((isSound) => (isSound ? bytes : Promise.reject(damaged(repo, cid, 'its bytes have another hash'))))
}
