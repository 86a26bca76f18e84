// Reads the blocks that Kubo reads. @ipld/dag-pb changes names that are not UTF-8, and refuses bytes after a link's CID.
import { textOfBytes } from '@stowage/datastore-core/internal'
import { CID } from 'multiformats/cid'
import { checkedCid } from '../parse-cid.js'
import { ProtobufError, ProtobufReader, tagOf, WIRE } from '../protobuf-reader.js'

export const DAG_PB = 0x70
const NODE = { data: tagOf(1, WIRE.bytes), link: tagOf(2, WIRE.bytes) }
const LINK = { hash: tagOf(1, WIRE.bytes), name: tagOf(2, WIRE.bytes), size: tagOf(3, WIRE.varint) }

/** The fields have the names that the dag-pb specification gives them. */
interface PbNode<Link = PbLink> {
  Data?: Uint8Array
  Links: Link[]
}

interface PbLink<Hash = CID, Name = string> {
  Hash: Hash
  Name?: Name
  Tsize?: number
}

const same = (bytes: Uint8Array): Uint8Array => bytes

export function decodeDagPb(bytes: Uint8Array): PbNode {
  return decodeNode(bytes, (link) => decodeLink(link, cidAtStart, textOfBytes))
}

/** The field of each link that begins with its CID. That CID is not checked, and to make none is many times faster. */
export function linkFieldsOf(bytes: Uint8Array): Uint8Array[] {
  return decodeNode(bytes, (link) => decodeLink(link, same, same).Hash).Links
}

/** The data may come before or after the links, but not among them. */
function decodeNode<Link>(bytes: Uint8Array, linkOf: (bytes: Uint8Array) => Link): PbNode<Link> {
  const node: PbNode<Link> = { Links: [] }
  let linksHaveEnded = false
  for (const reader = new ProtobufReader(bytes); reader.hasMore; ) {
    const tag = reader.tag()
    if (tag === NODE.link && !linksHaveEnded) node.Links.push(linkOf(reader.bytes()))
    else if (tag === NODE.data && node.Data === undefined) {
      node.Data = reader.bytes()
      linksHaveEnded = node.Links.length > 0
    } else throw misplaced('it')
  }
  return node
}

function decodeLink<Hash, Name>(
  bytes: Uint8Array,
  hashOf: (field: Uint8Array) => Hash,
  nameOf: (field: Uint8Array) => Name,
): PbLink<Hash, Name> {
  const reader = new ProtobufReader(bytes)
  if (!reader.hasMore || reader.tag() !== LINK.hash)
    throw new ProtobufError('one of its links does not begin with a CID')
  const link: PbLink<Hash, Name> = { Hash: hashOf(reader.bytes()) }
  while (reader.hasMore) {
    const tag = reader.tag()
    if (tag === LINK.name && (link.Name ?? link.Tsize) === undefined) link.Name = nameOf(reader.bytes())
    // Version 0.1.0 could store and pin sizes past 64 bits, for a DAG that repeats itself.
    else if (tag === LINK.size && link.Tsize === undefined) link.Tsize = reader.wrappingUint64()
    else throw misplaced('one of its links')
  }
  return link
}

export function cidAtStart(bytes: Uint8Array): CID {
  try {
    return checkedCid(CID.decodeFirst(bytes)[0])
  } catch (cause) {
    throw new Error(`one of its links has no CID (${(cause as Error).message})`, { cause })
  }
}

const misplaced = (what: string): Error =>
  new ProtobufError(`${what} has a protobuf field that is unknown, repeated or out of order`)

export const dagPb = { name: 'dag-pb', code: DAG_PB, decode: decodeDagPb }
