// The files of a repo that lie outside the stores of its spec: config, keys and whatever else is kept there.
import { type BigIntStats, lstatSync, readdirSync, statSync } from 'node:fs'
import { readlink } from 'node:fs/promises'
import { basename, join, sep } from 'node:path'
import { TimeSlice, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import { GENERATION_FILE } from '../generation/generation-keys.js'
import { PROVIDER_KEYSTORE } from '../moving/convert-plan.js'
import type { LeftOut } from '../moving/copy.js'
import { digestOfFile } from '../moving/copy-files.js'
import { FILE_STORES, NEVER_COPIED, whyLeftOut } from '../moving/repo-folder.js'

/** The backup writes the first two itself. The others tell of a running node, or are a database that Kubo fills again. */
const NOT_LISTED = [
  'datastore_spec',
  GENERATION_FILE.name(),
  'api',
  'gateway',
  PROVIDER_KEYSTORE,
  ...NEVER_COPIED,
]

export interface ListedFile {
  kind: 'file' | 'folder' | 'link'
  /** For its copy. A folder stays open to its owner, who has to replace it later. */
  mode: number
  /** Whether the path is a link, which is listed as what it leads to. */
  isFollowed: boolean
  isBrokenLink?: boolean
  size: number
  /** Changes when a file does. */
  stamp: string
}

/** By their paths within the repo, each folder before what it holds. */
export type FileList = Map<string, ListedFile>

export const topOf = (path: string): string => path.split(sep)[0] as string

const ifThere = <T>(look: () => T): Promise<T | undefined> => unlessMissing((async () => look())())

/**
 * `stores` are the whole paths of the folders to pass over. An entry that goes meanwhile is not listed.
 * The calls are synchronous, since a turn of the event loop for each file would give a writer time to change one.
 */
export async function listFiles(
  repo: string,
  stores: Set<string>,
  leaveOut: (leftOut: LeftOut) => void = () => {},
): Promise<FileList> {
  const list: FileList = new Map()
  const timeSlice = new TimeSlice()
  async function add(name: string): Promise<void> {
    await timeSlice.yieldIfDue()
    const path = join(repo, name)
    if (stores.has(path) || NOT_LISTED.includes(name) || basename(name).startsWith('.stowage')) return
    const isInStore = (FILE_STORES as readonly string[]).includes(topOf(name))
    let reason = name === topOf(name) && !isInStore ? whyLeftOut(name) : undefined
    const own = await ifThere(() => lstatSync(path, { bigint: true }))
    // The repo reads through these links, so a backup that had only the link would lack a secret.
    const behind = own?.isSymbolicLink() ? await ifThere(() => statSync(path, { bigint: true })) : undefined
    const isFollowed = behind?.isFile()
      ? isInStore || name === topOf(name)
      : isInStore && name === topOf(name) && !!behind
    const found = isFollowed ? behind : own
    const kind = found && kindOf(found)
    if (found === undefined && name.includes('\ufffd')) reason ??= 'Its name is not UTF-8.'
    if (found !== undefined && kind === undefined) reason ??= 'It is a socket, a pipe or a device.'
    if (reason !== undefined) return leaveOut({ path, reason })
    if (found === undefined || kind === undefined) return
    const { ino, size, ctimeNs, mode } = found
    const stamp = kind === 'folder' ? `${mode}` : `${ino} ${size} ${ctimeNs} ${mode}`
    list.set(name, {
      kind,
      mode: (Number(mode) & 0o777) | (kind === 'folder' ? 0o700 : 0),
      isFollowed,
      isBrokenLink: kind === 'link' && behind === undefined,
      size: Number(size),
      stamp,
    })
    if (kind !== 'folder') return
    for (const child of ((await ifThere(() => readdirSync(path))) ?? []).sort()) await add(join(name, child))
  }
  for (const name of readdirSync(repo).sort()) await add(name)
  return list
}

function kindOf(found: BigIntStats): ListedFile['kind'] | undefined {
  return found.isFile()
    ? 'file'
    : found.isDirectory()
      ? 'folder'
      : found.isSymbolicLink()
        ? 'link'
        : undefined
}

/** The paths that only one of two lists has, or that have changed between them. */
export function changesBetween(one: FileList, other: FileList): string[] {
  return [...new Set([...one.keys(), ...other.keys()])].filter(
    (path) => one.get(path)?.stamp !== other.get(path)?.stamp,
  )
}

/** Stands for what a file holds or where a link leads. */
export async function contentOf(path: string, { kind }: ListedFile, options: AbortOptions): Promise<string> {
  return kind === 'file'
    ? await digestOfFile(path, options)
    : kind === 'link'
      ? `link to ${await readlink(path)}`
      : kind
}
