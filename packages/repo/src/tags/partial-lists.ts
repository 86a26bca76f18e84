// Kubo's GC fails at a pin with a missing block. So the proxy of a DAG with gaps leads to lists of its stored blocks, as raw
// CIDs: Kubo keeps blocks by their hashes, and follows no link of a raw block.
import * as dagCbor from '@ipld/dag-cbor'
import { BrokenDagError } from '@stowage/dag'
import { ByteMap, isInline, rootAt, syncSha256, Visits } from '@stowage/dag/internal'
import { pagesOf } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { CID } from 'multiformats/cid'
import { code as RAW } from 'multiformats/codecs/raw'
import { create, decode } from 'multiformats/hashes/digest'
import { sha256 } from 'multiformats/hashes/sha2'
import type { StoredDag } from '../stores/stored-dag.js'

/** A list ends where its items say, at 256 on average, so that two versions share most of their lists. */
const MAX_ITEMS = 2048

export interface ListWriter {
  readonly dag: StoredDag
  /** Holds a block until the tag is set. Gives the delete to wait for, if any. */
  hold(cid: CID): Promise<void> | undefined
  put(cid: CID, bytes: Uint8Array): Promise<void>
}

export async function writeList(writer: ListWriter, items: Array<CID | Uint8Array>): Promise<CID> {
  const bytes = dagCbor.encode(items)
  const cid = CID.createV1(dagCbor.code, create(sha256.code, syncSha256(bytes)))
  await writer.put(cid, bytes)
  return cid
}

/** Gives the root of a tree of lists. Each list is stored while the next are made. */
async function writeTree(writer: ListWriter, items: Iterable<CID | Uint8Array>): Promise<CID> {
  function* cut(): Generator<Array<CID | Uint8Array>> {
    let list: Array<CID | Uint8Array> = []
    for (const item of items) {
      const lastByte = (item instanceof Uint8Array ? item : item.bytes).at(-1)
      if (list.push(item) < MAX_ITEMS && (lastByte !== 0 || list.length < 2)) continue
      yield list
      list = []
    }
    if (list.length > 0) yield list
  }
  const roots: CID[] = []
  for await (const lists of pagesOf(cut(), 32))
    roots.push(...(await Promise.all(lists.map((list) => writeList(writer, list)))))
  return roots.length === 1
    ? (roots[0] as CID)
    : roots.length === 0
      ? await writeList(writer, [])
      : await writeTree(writer, roots)
}

function* sorted(multihashes: ByteMap): Generator<Uint8Array> {
  const orderOf = (at: number): number =>
    multihashes
      .keyAt(at)
      .subarray(-6)
      .reduce((sum, byte) => 256 * sum + byte, 0)
  const order = Float64Array.from({ length: multihashes.size }, (_, at) => orderOf(at))
  for (const at of Uint32Array.from(order.keys()).sort((a, b) => (order[a] as number) - (order[b] as number)))
    yield multihashes.keyAt(at)
}

export interface Lists {
  /** Leads to the blocks that are there, and to `missing`. */
  link: CID
  /** Has the multihashes of the absent blocks as bytes, if there are any. */
  missing?: CID | undefined
}

interface ListOptions extends AbortOptions {
  /** Follows only this many levels of links, and counts any block with a fault as missing, so that it is looked at again. */
  bestEffortDepth?: number | undefined
  /** The `link` of the tag's last version. A block that it leads to was there, and must not be missing now. */
  earlier?: CID | undefined
}

/** Lists what is there of a DAG. */
export async function writePartialLists(
  writer: ListWriter,
  root: CID,
  { signal, bestEffortDepth, earlier }: ListOptions,
): Promise<Lists> {
  // The value in `absent` is the block's codec.
  const [present, absent] = [new ByteMap(), new ByteMap()]
  const before = ({ cid }: { cid: CID }): Promise<void> | undefined => writer.hold(cid)
  for await (const steps of writer.dag.walk([[rootAt(root, bestEffortDepth)]], {
    signal,
    visits: new Visits(),
    before,
  })) {
    for (const step of steps) {
      const { cid, fault } = step
      if (
        bestEffortDepth === undefined &&
        fault !== undefined &&
        (fault.problem !== 'missing' || cid === root)
      )
        throw new BrokenDagError(
          `Cannot tag ${root}`,
          step,
          'Even a partial tag needs its root, and the links of each block that is there.',
        )
      if (isInline(cid) || (bestEffortDepth !== undefined && writer.dag.formats.refusalOf(cid))) continue
      if (fault !== undefined) absent.set(cid.multihash.bytes, cid.code)
      if (fault?.problem !== 'missing' && fault?.problem !== 'damaged') present.set(cid.multihash.bytes)
    }
  }
  // Otherwise the blocks beneath a lost one would drop out of the lists, and GC would remove them.
  const roots = earlier === undefined || absent.size === 0 ? [] : [[rootAt(earlier)]]
  for await (const steps of writer.dag.walk(roots, { signal, checksLeaves: false })) {
    const lost = steps.find(({ cid }) => absent.has(cid.multihash.bytes))
    if (lost !== undefined)
      throw new BrokenDagError(
        `Cannot tag ${root}`,
        { root, cid: CID.createV1(absent.get(lost.cid.multihash.bytes) as number, lost.cid.multihash) },
        'The tag had that block, so it was lost. Put it again. To give up what it led to, set a tag of another name, and delete this one.',
      )
  }
  function* rawCids(): Generator<CID> {
    for (const multihash of sorted(present)) yield CID.createV1(RAW, decode(multihash))
  }
  const missing = await writeTree(writer, sorted(absent))
  const link = await writeList(writer, [await writeTree(writer, rawCids()), missing])
  return { link, missing: absent.size > 0 ? missing : undefined }
}

/** Whether any block of a list of missing ones is there now. */
export async function hasAnyCome(dag: StoredDag, missing: CID): Promise<boolean> {
  const bytes = await dag.find(missing, {})
  // Setting the tag again also mends its lists.
  if (bytes === undefined || !(await dag.formats.matches(missing, bytes))) return true
  const items = dagCbor.decode<Array<CID | Uint8Array>>(bytes)
  const absent = items.flatMap((item) => (item instanceof Uint8Array ? CID.createV1(RAW, decode(item)) : []))
  if ((await dag.has(absent, {})).includes(true)) return true
  for (const item of items) if (!(item instanceof Uint8Array) && (await hasAnyCome(dag, item))) return true
  return false
}
