import type { AbortOptions } from '@stowage/interface-datastore'
import { whole } from '../format.js'
import type { Link } from '../node-format.js'
import { fileBytes } from './file-bytes.js'
import { linksIn, withStats } from './listing.js'
import type { Nodes } from './nodes.js'
import type { ParsedPath } from './path.js'

export interface RangeOptions extends AbortOptions {
  offset?: number | undefined
  length?: number | undefined
}

export const CAT_OPTIONS = { offset: 'number', length: 'number' } as const
export const LS_OPTIONS = { ...CAT_OPTIONS, stat: 'boolean' } as const

const rangeOf = ({ offset = 0, length = Infinity }: RangeOptions = {}): [number, number] => [
  whole('offset', offset),
  whole('length', length),
]

/** A range of the bytes of the file at a path. */
export async function* bytesAt(
  nodes: Nodes,
  path: ParsedPath,
  options?: RangeOptions,
): AsyncGenerator<Uint8Array<ArrayBuffer>> {
  const [offset, length] = rangeOf(options)
  const file = await nodes.nodeAt(path, 'file')
  yield* fileBytes(nodes.load, file, offset, offset + length)
}

/** A range of the entries of the directory at a path. */
export async function* listAt(
  nodes: Nodes,
  path: ParsedPath,
  options?: RangeOptions & { stat?: boolean | undefined },
): AsyncGenerator<Link> {
  const range = rangeOf(options)
  const links = linksIn(nodes.load, await nodes.nodeAt(path, 'directory'), ...range)
  yield* options?.stat === false ? links : withStats(nodes, links)
}
