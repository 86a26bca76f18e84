import type { Source } from '@stowage/interface-datastore'
import { balanced, flat, trickle } from 'ipfs-unixfs-importer/layout'
import { envelopeOf } from '../encode-node.js'
import { choice, isBuiltIn, whole } from '../format.js'
import { hasMetadata, type Metadata } from '../metadata.js'
import { DAG_PB, NOTHING, RAW, sum } from '../node-format.js'
import type { NodeWriter, Target } from '../node-writer.js'
import { chunkerOf, chunksOf, type FindEnd } from './chunker.js'

const LAYOUTS = { balanced, trickle, flat }

export interface FileOptions {
  /** As Kubo names them: `size-262144`, `default`, `buzhash`, `rabin`, `rabin-AVERAGE` or `rabin-MIN-AVERAGE-MAX`. */
  chunker?: string | undefined
  /** The default is `'balanced'`. */
  layout?: keyof typeof LAYOUTS | undefined
  /** The most links that a node of a file has. */
  maxLinks?: number | undefined
  /** The default is `true` with CID version 1, except for a file with a mode or an mtime. */
  rawLeaves?: boolean | undefined
}

export const FILE_OPTIONS = {
  chunker: 'string',
  layout: 'string',
  maxLinks: 'number',
  rawLeaves: 'boolean',
} as const

export interface BuiltFile extends Target {
  size: number
}

/** A part of a file. It is stored late, since only the end shows which node is the root and gets the metadata. */
interface Part {
  store(metadata?: Metadata): Promise<BuiltFile>
}

type Envelope = [before: Uint8Array, after: Uint8Array]

/** The layouts only arrange what they are given, whatever its type. */
type Layout = (leaves: AsyncIterable<Part>, join: (parts: Part[]) => Promise<Part>) => Promise<Part>

/** Turns bytes into the DAG that Kubo would. The importer's own builder has one hash, and puts metadata on every node. */
export class FileBuilder {
  readonly maxLinks: number
  readonly #writer: NodeWriter
  readonly #findEnd: FindEnd
  readonly #layout: Layout
  readonly #isTrickle: boolean
  readonly #rawLeaves: boolean | undefined
  #envelope: { size: number; parts: Envelope } | undefined

  constructor(writer: NodeWriter, options: FileOptions) {
    const {
      chunker = writer.format.chunker,
      maxLinks = writer.format.maxLinks,
      layout = 'balanced',
    } = options
    const makeLayout = choice<(options: { maxChildrenPerNode: number }) => unknown>('layout', LAYOUTS, layout)
    this.#writer = writer
    this.#findEnd = chunkerOf(chunker)
    this.maxLinks = whole('maxLinks', maxLinks, 2)
    this.#layout = makeLayout({ maxChildrenPerNode: maxLinks }) as Layout
    this.#isTrickle = layout === 'trickle'
    this.#rawLeaves = options.rawLeaves
  }

  async build(
    pieces: Source<Uint8Array>,
    metadata: Metadata,
    onRead: (bytes: number) => void,
  ): Promise<BuiltFile> {
    const isRaw = this.#hasRawLeaves(metadata)
    const chunks = this.chunksOf(pieces)
    const next = async (): Promise<Part | undefined> => {
      const { value, done } = await chunks.next()
      if (!done) onRead(value.length)
      return done ? undefined : this.#leaf(value, isRaw)
    }
    try {
      const first = await next()
      const second = first && (await next())
      if (second === undefined && !this.#isTrickle)
        return await (first ?? this.#leaf(NOTHING, isRaw)).store(metadata)
      async function* leaves(): AsyncGenerator<Part> {
        if (first !== undefined) yield await stored(first)
        for (let leaf = second; leaf !== undefined; leaf = await next()) yield await stored(leaf)
      }
      return await (await this.#layout(leaves(), this.#joiner())).store(metadata)
    } finally {
      await chunks.return(undefined)
    }
  }

  /** Each chunk is on loan until the next is asked for. */
  chunksOf(pieces: Source<Uint8Array>): AsyncGenerator<Uint8Array> {
    return chunksOf(pieces, this.#findEnd)
  }

  /** Stores one chunk, for a caller that arranges the leaves itself. */
  storeLeaf(chunk: Uint8Array): Promise<BuiltFile> {
    return this.#leaf(chunk, this.#hasRawLeaves({})).store()
  }

  #hasRawLeaves(metadata: Metadata): boolean {
    return this.#rawLeaves ?? (this.#writer.format.cidVersion === 1 && !hasMetadata(metadata))
  }

  #leaf(chunk: Uint8Array, isRaw: boolean): Part {
    const size = chunk.length
    const [before, after] = isRaw ? [NOTHING, NOTHING] : this.#envelopeOf(chunk)
    // A caller's hasher may use Web Crypto, which refuses shared memory.
    const bytes = this.#writer.sink.join([before, chunk, after], isBuiltIn(this.#writer.format.hasher))
    return {
      store: async (metadata = {}) => {
        const target = !hasMetadata(metadata)
          ? this.#writer.block(isRaw ? RAW : DAG_PB, bytes)
          : this.#writer.node({
              kind: 'FILE',
              data: bytes.subarray(before.length, before.length + size),
              ...metadata,
            })
        return { ...(await target), size }
      },
    }
  }

  /** It depends on a chunk's size alone, which seldom changes. */
  #envelopeOf(data: Uint8Array): Envelope {
    if (this.#envelope?.size !== data.length) {
      const [before, after] = envelopeOf({ kind: this.#isTrickle ? 'RAW' : 'FILE', data })
      this.#envelope = { size: data.length, parts: [new Uint8Array(before), new Uint8Array(after)] }
    }
    return this.#envelope.parts
  }

  /** Only the newest node can be the root, so each is stored when the next is made. */
  #joiner(): (parts: Part[]) => Promise<Part> {
    let newest: Part | undefined
    return async (parts) => {
      let children = await Promise.all(parts.map((part) => part.store()))
      let built: Promise<BuiltFile> | undefined
      const build = async (metadata: Metadata | undefined): Promise<BuiltFile> => {
        const links = children.map(({ cid, dagSize }) => ({ name: '', cid, dagSize }))
        const sizes = children.map(({ size }) => size)
        children = []
        return { ...(await this.#writer.node({ kind: 'FILE', links, sizes, ...metadata })), size: sum(sizes) }
      }
      const part: Part = {
        store(metadata) {
          built ??= build(metadata)
          return built
        },
      }
      const older = newest
      newest = part
      await older?.store()
      return part
    }
  }
}

/** Lets go of a leaf's bytes. */
async function stored(leaf: Part): Promise<Part> {
  return partOf(await leaf.store())
}

const partOf = (built: BuiltFile): Part => ({ store: async () => built })
