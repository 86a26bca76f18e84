import { createWriter, headerLength } from '@ipld/car/buffer-writer'
import { unlessMissing } from '@stowage/datastore-core/internal'
import { BrokenDagError, type Repo } from '@stowage/repo'
import { ByteMap, isInline, openingOf } from '@stowage/repo/internal'
import { varint } from 'multiformats'
import type { CID } from 'multiformats/cid'
import type { ReadBlock } from '../read/checked-blocks.js'
import { inTurn } from '../read-ahead.js'

/** How many of the next blocks are read at once, and how many may be waiting on all levels together. */
const WINDOW = 8
const MAX_WAITING = 48

/** A DAG as CARv1: each block once, depth first, as Kubo writes it. */
export async function* exportCar(
  repo: Repo,
  root: CID,
  read: ReadBlock,
): AsyncGenerator<Uint8Array<ArrayBuffer>> {
  const { links } = openingOf(repo).dag
  const written = new ByteMap()
  /** The next is last. */
  const due: Array<{ cid: CID; reading?: Promise<Uint8Array<ArrayBuffer> | undefined> }> = [{ cid: root }]
  let waiting = 0
  const broken = (cid: CID, problem: 'missing' | 'undecodable', cause?: unknown): BrokenDagError =>
    new BrokenDagError(
      `Cannot export ${root}`,
      { root, cid, fault: { problem, cause } },
      'The CAR is incomplete.',
    )
  const linksOf = (cid: CID, bytes: Uint8Array): CID[] => {
    try {
      return links.isLeaf(cid) ? [] : links.of(cid, bytes)
    } catch (cause) {
      throw broken(cid, 'undecodable', cause)
    }
  }

  while (due.length > 0) {
    for (const next of due.slice(-WINDOW).reverse()) {
      if (next.reading || written.has(next.cid.bytes) || (waiting >= MAX_WAITING && next !== due.at(-1)))
        continue
      next.reading = inTurn(unlessMissing(read(next.cid)))
      waiting++
    }
    const { cid, reading } = due.pop() as (typeof due)[number]
    if (reading !== undefined) waiting--
    if (written.has(cid.bytes)) continue
    const bytes = await reading
    if (bytes === undefined) throw broken(cid, 'missing')
    for (const link of linksOf(cid, bytes).reverse()) due.push({ cid: link })

    if (written.size === 0) yield headerOf(root)
    written.set(cid.bytes)
    if (isInline(cid)) continue
    yield sectionStart(cid, bytes.length)
    yield bytes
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
