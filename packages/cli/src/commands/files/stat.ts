import { BlockReader, checkedReader } from '@stowage/dag/internal'
import { formatBytes, unlessMissing } from '@stowage/datastore-core/internal'
import type { AbortOptions } from '@stowage/interface-datastore'
import type { CID } from '@stowage/repo'
import type { Stat } from '@stowage/unixfs'
import { outsidePath } from '@stowage/unixfs/internal'
import { type Command, Option } from 'commander'
import { define } from '../../session.js'
import type { TreeSession } from './tree-session.js'

const DEFAULT_FORMAT = `<hash>
Size: <size>
CumulativeSize: <cumulsize>
ChildBlocks: <childs>
Type: <type>
Mode: <mode> (<mode-octal>)
Mtime: <mtime>`
const NOT_SET = 'not set'

interface Flags {
  format?: string
  hash?: boolean
  size?: boolean
  withLocal?: boolean
}

export function statCommand(files: Command, trees: TreeSession): void {
  const { output, signal } = trees
  define(
    files,
    'stat <path>',
    'Print the CID, sizes, type, mode and time of an entry. The path may also be /ipfs/CID/name.',
    'stowage files stat /photos',
    'stowage files stat --hash /',
  )
    .option(
      '--format <text>',
      'print this, with <hash> <size> <cumulsize> <type> <childs> <mode> <mode-octal> <mtime> <mtime-secs> <mtime-nsecs> filled in',
    )
    .addOption(new Option('--hash', 'print only the CID').conflicts(['format', 'size']))
    .addOption(new Option('--size', 'print only the cumulative size').conflicts('format'))
    .option('--with-local', 'also print how much of it is in the repo')
    .action((path: string, flags: Flags) =>
      trees.reading(async (tree, repo, fs) => {
        const isInTree = outsidePath(path) === undefined
        if (isInTree) await trees.checkRoot(tree)
        const stat = await (isInTree ? tree : fs).stat(path, { signal })
        const blocks = checkedReader(new BlockReader(repo.blocks), {})
        const format = flags.hash ? '<hash>' : flags.size ? '<cumulsize>' : (flags.format ?? DEFAULT_FORMAT)
        // The root of a tree that was never written to has no block.
        const childBlocks = (await unlessMissing(linksOf(blocks, stat.cid, { signal })))?.length ?? 0
        const localSize = flags.withLocal ? await localSizeOf(blocks, stat.cid, { signal }) : undefined
        if (output.json) return await output.result({ ...stat, childBlocks, localSize })

        const fields = fieldsOf(stat).set('<hash>', output.cid(stat.cid)).set('<childs>', childBlocks)
        await output.write(`${format.replace(/<[a-z-]+>/g, (token) => String(fields.get(token) ?? token))}\n`)
        if (localSize === undefined) return
        const percent = ((100 * localSize) / stat.dagSize || 0).toFixed(2)
        await output.write(`Local: ${formatBytes(localSize)} of ${formatBytes(stat.dagSize)} (${percent}%)\n`)
      }),
    )
}

/** As `ipfs files stat` words them. To Kubo a symlink is a file, and a mode of 0 or a time before 1970 is none. */
function fieldsOf({ type, size, dagSize, mode: given, mtime }: Stat): Map<string, string | number> {
  const mode = given || (type === 'symlink' ? 0o777 : undefined)
  const time = mtime !== undefined && mtime.secs > 0 ? mtime : undefined
  return new Map<string, string | number>([
    ['<size>', size],
    ['<cumulsize>', dagSize],
    ['<type>', type === 'symlink' ? 'file' : type],
    ['<mode>', mode === undefined ? NOT_SET : modeText(type, mode)],
    ['<mode-octal>', mode === undefined ? NOT_SET : `0${(mode & 0o777).toString(8)}`],
    ['<mtime>', time === undefined ? NOT_SET : timeText(Number(time.secs))],
    ['<mtime-secs>', time === undefined ? NOT_SET : String(time.secs)],
    ['<mtime-nsecs>', time === undefined ? NOT_SET : (time.nsecs ?? 0)],
  ])
}

/** Go's form, in which setuid, setgid and sticky are letters before the permissions. */
function modeText(type: Stat['type'], mode: number): string {
  const letters = [...'ugtrwxrwxrwx'].map((letter, at) => (mode & (0o4000 >> at) ? letter : '-')).join('')
  const kind =
    (type === 'directory' ? 'd' : type === 'symlink' ? 'l' : '') + letters.slice(0, 3).replaceAll('-', '')
  return (kind || '-') + letters.slice(3)
}

function timeText(seconds: number): string {
  const [, day, month, year, clock] = new Date(seconds * 1000).toUTCString().split(' ')
  // A Date ends in the year 275,760.
  return clock === undefined
    ? `${seconds} seconds after 1970`
    : `${Number(day)} ${month} ${year}, ${clock} UTC`
}

async function linksOf(blocks: BlockReader, cid: CID, options: AbortOptions): Promise<CID[]> {
  return blocks.formats.isLeaf(cid) ? [] : blocks.formats.linksOf(cid, await blocks.get(cid, options))
}

/** Counts a block once for each link to it, as the cumulative size does, but follows its links only once. */
async function localSizeOf(blocks: BlockReader, root: CID, options: AbortOptions): Promise<number> {
  const known = new Map<string, number>()
  async function sizeOf(cid: CID): Promise<number> {
    let size = await unlessMissing(blocks.getSize(cid, options))
    if (size === undefined) return 0
    const links = await linksOf(blocks, cid, options)
    for (const link of links) size += known.get(String(link)) ?? (await sizeOf(link))
    if (links.length > 0) known.set(String(cid), size)
    return size
  }
  return await sizeOf(root)
}
