import { execFileSync } from 'node:child_process'
import { CarBlockIterator } from '@ipld/car'
import { unixfs } from '@stowage/unixfs'
import { all } from '../../../../testing/data.js'
import { gateway } from '../../src/index.js'

export const asking = (handle) => (path, headers, init) =>
  handle(new Request(`http://gateway.test${path}`, { headers, ...init }))

export const bodyOf = async (response) => Buffer.from(await response.arrayBuffer())

export async function cidsIn(response) {
  const blocks = await all(await CarBlockIterator.fromBytes(await bodyOf(response)))
  return blocks.map(({ cid }) => String(cid))
}

export const tar = (input, ...args) =>
  execFileSync('tar', ['-f', '-', ...args], { input, maxBuffer: 2 ** 28 })

/** Blocks in a map. `reads` has the CID of each that is read. */
export function blockMap(blocks = []) {
  const map = new Map(blocks.map(({ cid, bytes }) => [String(cid), bytes]))
  const reads = []
  return {
    map,
    reads,
    get(cid) {
      reads.push(String(cid))
      return map.get(String(cid))
    },
    has: (cid) => map.has(String(cid)),
    put: (cid, bytes) => map.set(String(cid), new Uint8Array(bytes)),
  }
}

/** A gateway on a map with these entries. `errors` has what it reports. */
export async function served(entries, options) {
  const [blocks, errors] = [blockMap(), []]
  const root = (await all(unixfs(blocks).addAll(entries, options))).at(-1).cid
  return { blocks, root, errors, ask: asking(gateway(blocks, { onError: (error) => errors.push(error) })) }
}
