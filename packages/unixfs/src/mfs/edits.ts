// What mkdir, cp, mv and rm do to a draft. Where Kubo accepts the same call, the result is the same.
import { hasCode, withAdvice } from '@stowage/datastore-core/internal'
import { type AbortOptions, InvalidParametersError } from '@stowage/interface-datastore'
import { PathConflictError, WrongTypeError } from '../errors.js'
import type { FormatOptions } from '../format.js'
import { type MetadataOptions, metadataOf } from '../metadata.js'
import type { Target } from '../node-writer.js'
import { showNames } from '../read/path.js'
import type { Draft } from './draft.js'
import { isWithin } from './tree-path.js'

export interface MfsMkdirOptions
  extends Pick<FormatOptions, 'cidVersion' | 'hash'>,
    MetadataOptions,
    AbortOptions {
  /** Makes missing directories above it, without the mode and mtime, and accepts a directory that is there. */
  parents?: boolean | undefined
}

export interface MfsCpOptions extends AbortOptions {
  /** Makes missing directories above the copy. */
  parents?: boolean | undefined
  /** Replaces a file, but never a directory. */
  overwrite?: boolean | undefined
}

export interface MfsRmOptions extends AbortOptions {
  /** Needed to remove a directory, even an empty one. */
  recursive?: boolean | undefined
  /** Accepts a path that leads nowhere, and removes an entry whose block is missing or damaged. */
  force?: boolean | undefined
}

const taken = (names: string[]): PathConflictError =>
  new PathConflictError(`${showNames(names)} already exists.`)

export async function makeDirectory(draft: Draft, names: string[], options: MfsMkdirOptions): Promise<void> {
  const { parents, cidVersion, hash } = options
  const metadata = metadataOf(options)
  const found = names.length === 0 ? await draft.targetAt(names) : await draft.find(names)
  if (found !== undefined) {
    if (parents && (await draft.isDirectory(found))) return
    throw taken(names)
  }
  if (!parents) await draft.checkParent(names)
  await draft.set(names, await draft.emptyDirectory({ cidVersion, hash }, metadata), { cidVersion, hash })
}

export async function copy(draft: Draft, source: Target, to: string[], options: MfsCpOptions): Promise<void> {
  const found = await draft.find(to)
  if (found !== undefined) {
    if (await draft.isDirectory(found))
      throw withAdvice(taken(to), 'To copy into that directory, end its path with a slash.')
    if (!options.overwrite)
      throw withAdvice(taken(to), 'Remove it first.', {
        kind: 'overwriteFile',
        text: ', or pass { overwrite: true }.',
      })
    await draft.delete(to)
  }
  if (!options.parents) await draft.checkParent(to)
  await draft.set(to, source, {})
}

export async function move(draft: Draft, from: string[], given: string[]): Promise<void> {
  const source = await draft.targetAt(from)
  const found = await draft.find(given)
  const isSame = given.length === from.length && isWithin(given, from)
  const isInto = !isSame && found !== undefined && (await draft.isDirectory(found))
  const to = isInto ? [...given, ...from.slice(-1)] : given
  if (isWithin(to, from)) {
    if (to.length === from.length) return
    throw new InvalidParametersError(`Cannot move ${showNames(from)} into itself, to ${showNames(to)}.`)
  }
  if (isInto && (await draft.find(to)) !== undefined) throw taken(to)
  if (!isInto && found !== undefined) await draft.delete(to)
  await draft.set(to, source)
  await draft.delete(from)
}

export async function remove(
  draft: Draft,
  names: string[],
  { recursive, force }: MfsRmOptions,
): Promise<void> {
  const found = await draft.find(names)
  if (found === undefined) {
    if (force) return
    throw draft.missing(names)
  }
  const isDirectory = await draft.isDirectory(found).catch((error) => {
    if (force && hasCode(error, 'ERR_BROKEN_DAG', 'ERR_INVALID_UNIXFS')) return false
    throw error
  })
  if (isDirectory && !recursive) {
    throw withAdvice(new WrongTypeError(`${showNames(names)} is a directory.`), {
      kind: 'removeDirectory',
      text: 'Pass { recursive: true } to remove it with all that it holds.',
    })
  }
  await draft.delete(names)
}
