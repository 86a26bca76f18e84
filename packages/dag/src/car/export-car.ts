import { createWriter, headerLength } from '@ipld/car/buffer-writer'
import { type Advice, withAdvice } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { varint } from 'multiformats'
import type { CID } from 'multiformats/cid'
import { isInline } from '../block-keys.js'
import type { BlockReader } from '../block-reader.js'
import { BrokenDagError } from '../errors.js'
import { rootAt, walk } from '../walk.js'

const INCOMPLETE = 'The CAR is incomplete.'
const EXPORT_PARTIAL: Advice = {
  kind: 'exportPartial',
  text: 'To export what is there, pass { partial: true }.',
}

/**
 * DAGs as one CARv1: each block once, depth first, as Kubo writes it. `partial` passes over absent blocks, except for
 * the roots: a mistyped CID must not give an empty CAR.
 */
export async function* exportCar(
  blocks: BlockReader,
  given: readonly CID[],
  { signal, partial }: AbortOptions & { partial?: boolean | undefined },
): AsyncGenerator<Uint8Array<ArrayBuffer>> {
  const roots = new Map(given.map((root) => [String(root), root]))
  // The header waits for the first root's block, so that a wrong root leaves no output.
  let header: Uint8Array<ArrayBuffer> | undefined = carHeader([...roots.values()])
  for (const root of [...roots.values()].slice(1))
    if (!(await blocks.has(root, { signal })))
      throw new BrokenDagError(`Cannot export ${root}`, rootAt(root), INCOMPLETE)

  const pages = [...roots.values()].map((root) => [rootAt(root)])
  for await (const steps of walk(blocks, pages, { signal, inOrder: true })) {
    for (const step of steps) {
      const { cid, root, fault } = step
      if (fault?.problem === 'unreadable') throw fault.cause
      const isGap = fault?.problem === 'missing' && !roots.has(String(cid))
      if (isGap && partial) continue
      if (fault !== undefined)
        throw withAdvice(
          new BrokenDagError(`Cannot export ${root}`, step, INCOMPLETE),
          ...(isGap ? [EXPORT_PARTIAL] : []),
        )
      if (header !== undefined) yield header
      header = undefined
      if (isInline(cid)) continue
      const bytes = step.bytes as Uint8Array<ArrayBuffer>
      yield carSectionStart(cid, bytes.length)
      yield bytes
    }
  }
}

export function carHeader(roots: CID[]): Uint8Array<ArrayBuffer> {
  return createWriter(new ArrayBuffer(headerLength({ roots })), { roots }).close() as Uint8Array<ArrayBuffer>
}

export function carSectionStart(cid: CID, blockLength: number): Uint8Array<ArrayBuffer> {
  const length = cid.bytes.length + blockLength
  const start = new Uint8Array(varint.encodingLength(length) + cid.bytes.length)
  varint.encodeTo(length, start)
  start.set(cid.bytes, start.length - cid.bytes.length)
  return start
}
