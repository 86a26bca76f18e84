// What is checked of a block's bytes on their way in and out.

import { type CidLike, DamagedBlockError } from '@stowage/dag'
import { toCid } from '@stowage/dag/internal'
import { kindOf, withAdvice } from '@stowage/datastore-core/internal'
import { InvalidValueError } from '@stowage/interface-datastore'
import type { StoredDag } from '../stores/stored-dag.js'
import type { Block } from './block-types.js'

export interface Checking {
  readonly path: string
  readonly dag: StoredDag
  readonly hashOnRead: boolean
}

const wrongBytes = (cid: CidLike): DamagedBlockError =>
  new DamagedBlockError(`Cannot put block ${cid}: the bytes given are not those of that CID.`)

/** Without a CID, it is one of several blocks that were read together. */
export function damaged(
  { path }: Pick<Checking, 'path'>,
  cid: CidLike | undefined,
  how: string,
  options?: ErrorOptions,
): DamagedBlockError {
  const error = new DamagedBlockError(
    `${cid === undefined ? 'A block' : `Block ${cid}`} in repo ${path} is damaged: ${how}. Put it again to repair it.`,
    options,
  )
  return cid === undefined ? withAdvice(error, { kind: 'verify', text: 'verify() names it.' }) : error
}

export function checkWrite({ dag }: Checking, { cid, bytes }: Block<CidLike>): void {
  if (!ArrayBuffer.isView(bytes)) {
    throw new InvalidValueError(
      `The bytes of block ${cid} must be a Uint8Array, not ${kindOf(bytes)}. A block is { cid, bytes }.`,
    )
  }
  // It could never be read, and would replace a sound block.
  if (bytes.length === 0 && dag.isHollow(toCid(cid).multihash, 0)) throw wrongBytes(cid)
}

export async function checkHash(repo: Checking, { cid, bytes }: Block<CidLike>): Promise<void> {
  if (!(await repo.dag.formats.check(toCid(cid), bytes))) throw wrongBytes(cid)
}

export function checkSize(repo: Checking, cid: CidLike, size: number): number {
  if (size === 0 && repo.dag.isHollow(toCid(cid).multihash, 0)) throw damaged(repo, cid, 'it is empty')
  return size
}

/** Gives a promise only if it has to hash. */
export function checkRead<B extends Uint8Array>(repo: Checking, cid: CidLike, bytes: B): B | Promise<B> {
  checkSize(repo, cid, bytes.length)
  if (!repo.hashOnRead) return bytes
  return repo.dag.formats
    .check(toCid(cid), bytes)
    .then((isSound) => (isSound ? bytes : Promise.reject(damaged(repo, cid, 'its bytes have another hash'))))
}
