// `ipfs files write` can only extend files of the shapes that it builds itself. Given a dag-pb root that has the file's
// bytes within it, Kubo adds links to that root, and from then on reads only those. Given a node of more than 174
// links, it fails. So files that are written into Kubo's MFS have neither.
import type { FileBuilder } from '../add/file-builder.js'
import { formatOf } from '../format.js'
import type { Node } from '../node-format.js'
import type { Settings } from './settings.js'

const KUBO_MAX_LINKS = 174

/** Like Kubo's MFS, it leaves out the layout of the config. One raw leaf is a whole file there too, which in a trickle DAG it is not. */
export function kuboSettings(settings: Settings, given: Settings): Settings {
  const isRaw = settings.rawLeaves ?? formatOf(settings).cidVersion === 1
  const { layout = isRaw ? 'balanced' : 'trickle', maxLinks = KUBO_MAX_LINKS } = given
  return { ...settings, layout, maxLinks }
}

export const hasOwnBytes = ({ data, links }: Node): boolean => Boolean(data?.length) && !links?.length

/** The same file, with its bytes in a leaf beneath the root. */
export async function withLeaf({ data, mode, mtime }: Node, files: FileBuilder): Promise<Node> {
  const { size, ...leaf } = await files.storeLeaf(data as Uint8Array)
  return { kind: 'FILE', links: [{ ...leaf, name: '' }], sizes: [size], mode, mtime }
}
