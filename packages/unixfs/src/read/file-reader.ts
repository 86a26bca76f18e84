import { Mutex } from '@stowage/datastore-core/internal'
import { LRUCache } from 'lru-cache'
import type { CID } from 'multiformats/cid'
import { whole } from '../format.js'
import { fileSizeOf, type Node } from '../node-format.js'
import { fileBytes } from './file-bytes.js'
import type { LoadNode } from './nodes.js'

const CACHED_NODES = 8

/** Reads a file at any position. Calls take effect in order. It holds nothing that needs closing. */
export interface FileReader {
  readonly size: number
  readonly position: number
  seek(position: number): void
  /** Moves past the bytes that it gives. They are fewer than `length` only at the end. */
  read(length: number): Promise<Uint8Array<ArrayBuffer>>
}

export function fileReader(load: LoadNode, root: { cid: CID; node: Node }): FileReader {
  const size = fileSizeOf(root.node)
  const mutex = new Mutex()
  const cache = new LRUCache<string, Node>({ max: CACHED_NODES })
  const cachedLoad: LoadNode = async (cid) => {
    const name = String(cid)
    const node = cache.get(name) ?? (await load(cid))
    cache.set(name, node)
    return node
  }
  let position = 0

  return {
    size,
    get position() {
      return position
    },
    seek(to) {
      position = whole('A position', to)
    },
    async read(length) {
      const from = position
      const result = new Uint8Array(Math.max(0, Math.min(whole('A length', length), size - from)))
      position += result.length
      let filled = 0
      await mutex
        .run(async () => {
          for await (const bytes of fileBytes(cachedLoad, root, from, from + result.length)) {
            result.set(bytes, filled)
            filled += bytes.length
          }
        })
        .catch((error) => {
          // So that the read can be tried again.
          if (position === from + result.length) position = from
          throw error
        })
      return result
    },
  }
}
