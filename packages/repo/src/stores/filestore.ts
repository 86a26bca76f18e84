// Blocks that `ipfs add --nocopy` has left in users' files. Kubo notes where each one is in the datastore.
import { type BlockFormats, DamagedBlockError } from '@stowage/dag'
import { cidOf, ProtobufReader, tagOf, WIRE } from '@stowage/dag/internal'
import {
  explain,
  hasCode,
  printable,
  quote,
  textOfBytes,
  unlessMissing,
} from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  GetFailedError,
  Key,
  NotSupportedError,
} from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import { pathFrom, readPart } from '../files/paths.js'

export const FILESTORE = new Key('/filestore')

/** No chunker of Kubo's comes near this. */
const MAX_BLOCK_BYTES = 2 ** 28
/** The tags of the fields of Kubo's protobuf message `DataObj`. */
const [PATH, OFFSET, SIZE] = [tagOf(1, WIRE.bytes), tagOf(2, WIRE.varint), tagOf(3, WIRE.varint)]

interface Reference {
  /** A whole path, or the URL of a block in Kubo's urlstore. */
  file: string
  offset: number
  size: number
}

/** A block's bytes, or why its file does not give them. */
export type Referenced =
  | { file: string; bytes: Uint8Array; problem?: undefined }
  | { file: string; problem: 'missing' | 'damaged' | 'unchecked' }

const isUrl = (file: string): boolean => /^https?:\/\//.test(file)

export class Filestore {
  readonly #datastore: Datastore
  readonly #formats: BlockFormats
  /** Kubo's paths begin at the folder above the repo. */
  readonly #base: string

  constructor(repoPath: string, datastore: Datastore, formats: BlockFormats) {
    this.#datastore = datastore
    this.#formats = formats
    this.#base = pathFrom(repoPath, '..')
  }

  /** This and the other calls take a block's key, and give `undefined` if the filestore has no such block. */
  async getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    return (await this.#referenceOf(key, options))?.size
  }

  /** The bytes are checked against their hash, since the file's owner may change it at any time. */
  async get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    const found = await this.read(key, options)
    if (found?.problem === undefined) return found?.bytes
    const block = printable(`block ${cidOf(key)} from ${found.file}`)
    if (found.problem === 'unchecked')
      throw new NotSupportedError(
        `Cannot read ${block}: ${isUrl(found.file) ? 'Stowage fetches no URL' : 'its hash function is unknown'}. Read it with Kubo.`,
      )
    throw new DamagedBlockError(
      `Cannot read ${block}: that file ${found.problem === 'missing' ? 'is gone' : 'has changed'} since ipfs add --nocopy. Put it back, or add the data again.`,
    )
  }

  async read(key: Key, options: AbortOptions): Promise<Referenced | undefined> {
    const reference = await this.#referenceOf(key, options)
    if (reference === undefined) return undefined
    const { file, offset, size } = reference
    if (isUrl(file)) return { file, problem: 'unchecked' }
    let bytes: Uint8Array
    try {
      bytes = await readPart(file, offset, size)
    } catch (cause) {
      if (hasCode(cause, 'ENOENT', 'ENOTDIR')) return { file, problem: 'missing' }
      throw explain(cause, GetFailedError, printable(`read block ${cidOf(key)} from ${file}`))
    }
    const matches = await this.#formats.matches(cidOf(key) as CID, bytes)
    return matches ? { file, bytes } : { file, problem: matches === false ? 'damaged' : 'unchecked' }
  }

  async #referenceOf(key: Key, options: AbortOptions): Promise<Reference | undefined> {
    const entry = FILESTORE.child(key)
    const bytes = await unlessMissing(this.#datastore.get(entry, options))
    if (bytes === undefined) return undefined
    try {
      const { file, ...part } = decodeReference(bytes)
      return { file: isUrl(file) ? file : pathFrom(this.#base, `./${file}`), ...part }
    } catch (cause) {
      throw new GetFailedError(
        `The entry ${quote(entry, 300)} of Kubo's filestore is damaged. Add its file again.`,
        { cause },
      )
    }
  }
}

function decodeReference(bytes: Uint8Array): Reference {
  const reference: Reference = { file: '', offset: 0, size: 0 }
  for (const reader = new ProtobufReader(bytes); reader.hasMore; ) {
    const tag = reader.tag()
    if (tag === PATH) reference.file = textOfBytes(reader.bytes())
    else if (tag === OFFSET) reference.offset = reader.uint64()
    else if (tag === SIZE) reference.size = reader.uint64()
    else reader.skip(tag)
  }
  if (reference.file === '' || reference.size > MAX_BLOCK_BYTES) throw new Error('it names no part of a file')
  return reference
}
