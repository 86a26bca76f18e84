import { mapAhead } from '@stowage/dag/internal'
import type { CID } from 'multiformats/cid'
import { entriesOf } from '../directory/entries.js'
import { checkDepth } from '../limits.js'
import { isPlainName, within } from '../names.js'
import { type Link, misleadingName, type Node } from '../node-format.js'
import type { LoadNode, Nodes, Stat } from './nodes.js'

const STATS_AHEAD = 16

export type Entry = Stat & { name: string }

/** A page of a directory's links. It reads no entry's block. */
export async function* linksIn(
  load: LoadNode,
  { cid, node }: { cid: CID; node: Node },
  offset = 0,
  length = Infinity,
): AsyncGenerator<Link> {
  if (length === 0) return
  let count = 0
  for await (const link of entriesOf(cid, node, load).entries()) {
    if (count++ >= offset) yield link
    if (count >= offset + length) return
  }
}

export function withStats(nodes: Nodes, links: AsyncIterable<Link>): AsyncGenerator<Entry> {
  return mapAhead(links, STATS_AHEAD, async ({ name, cid }) => ({ name, ...(await nodes.stat(cid)) }))
}

/** An entry and all that lies within it, each directory before its own entries. */
export async function* walkFrom(nodes: Nodes, root: Stat): AsyncGenerator<Entry & { path: string }> {
  const { load } = nodes
  const levels: Array<{ cid: CID; path: string; entries: AsyncGenerator<Entry> }> = []
  try {
    for (
      let next: (Entry & { path: string }) | undefined = { ...root, name: '', path: '' };
      next !== undefined;
    ) {
      const { cid, type, path } = next
      yield next
      if (type === 'directory') {
        checkDepth(levels.length, () => `The directory ${root.cid}`)
        const node = (await load(cid)) as Node
        levels.push({ cid, path, entries: withStats(nodes, linksIn(load, { cid, node })) })
      }
      next = undefined
      for (let level = levels.at(-1); level !== undefined && next === undefined; level = levels.at(-1)) {
        const { value, done } = await level.entries.next()
        if (done) levels.pop()
        else if (!isPlainName(value.name)) throw misleadingName(level.cid, value.name)
        else next = { ...value, path: within(level.path, value.name) }
      }
    }
  } finally {
    for (const { entries } of levels) await entries.return(undefined)
  }
}
