import { parseCid, toCid } from '@stowage/dag/internal'
import { quote } from '@stowage/datastore-core/internal'
import { type CidLike, InvalidCidError } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import { namesIn } from '../names.js'

/** A CID, or text that begins with one: `CID/a/b`, `/ipfs/CID/a/b` or `ipfs://CID/a/b`. */
export type Path = CidLike | string

export interface ParsedPath {
  root: CID
  names: string[]
  /** Whether messages begin it with a slash instead of the CID, as in a mutable tree. */
  hidesRoot?: boolean
}

export function parsePath(path: Path): ParsedPath {
  if (typeof path !== 'string') return { root: toCid(path), names: [] }
  const [root = '', ...names] = namesIn(path.replace(/^(\/ipfs|\/ipld|ipfs:\/)\//, ''))
  try {
    return { root: parseCid(root), names }
  } catch (cause) {
    throw new InvalidCidError(
      `The path ${quote(path)} does not begin with a CID. Write CID/name or /ipfs/CID/name.`,
      { cause },
    )
  }
}

export const showNames = (names: string[]): string => quote(`/${names.join('/')}`, 400)
export const showPath = ({ root, names, hidesRoot }: ParsedPath): string =>
  hidesRoot ? showNames(names) : quote([root, ...names].join('/'), 400)
