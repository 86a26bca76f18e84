import { createWriter, headerLength } from '@ipld/car/buffer-writer'
import type { AbortOptions } from '@stowage/interface-datastore'
import { varint } from 'multiformats'
import type { CID } from 'multiformats/cid'
import { isInline } from '../block-keys.js'
import type { BlockReader } from '../block-reader.js'
import { BrokenDagError } from '../errors.js'
import { rootAt, walk } from '../walk.js'

/** A DAG as CARv1: each block once, depth first, as Kubo writes it. */
export async function* exportCar(
  blocks: BlockReader,
  root: CID,
  { signal }: AbortOptions,
): AsyncGenerator<Uint8Array<ArrayBuffer>> {
  for await (const steps of walk(blocks, [[rootAt(root)]], { signal, inOrder: true })) {
    for (const step of steps) {
      const { cid, fault } = step
      if (fault?.problem === 'unreadable') throw fault.cause
      if (fault !== undefined)
        throw new BrokenDagError(`Cannot export ${root}`, step, 'The CAR is incomplete.')
      if (cid === root) yield headerOf(root)
      if (isInline(cid)) continue
      const bytes = step.bytes as Uint8Array<ArrayBuffer>
      yield sectionStart(cid, bytes.length)
      yield bytes
    }
  }
}

function headerOf(root: CID): Uint8Array<ArrayBuffer> {
  const roots = [root]
  return createWriter(new ArrayBuffer(headerLength({ roots })), { roots }).close() as Uint8Array<ArrayBuffer>
}

function sectionStart(cid: CID, blockLength: number): Uint8Array<ArrayBuffer> {
  const length = cid.bytes.length + blockLength
  const start = new Uint8Array(varint.encodingLength(length) + cid.bytes.length)
  varint.encodeTo(length, start)
  start.set(cid.bytes, start.length - cid.bytes.length)
  return start
}
