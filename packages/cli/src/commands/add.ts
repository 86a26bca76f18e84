import { lstat, readdir } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { formatBytes, quote, unlessMissing } from '@stowage/datastore-core/internal'
import { type Added, type AddOptions, type UnixFs, unixfs } from '@stowage/unixfs'
import { type Command, Option } from 'commander'
import { EXIT, Failure } from '../failures.js'
import { count, integer, octal, standardInput } from '../input.js'
import { define, type Session } from '../session.js'

type Flags = Pick<
  AddOptions,
  'profile' | 'hash' | 'chunker' | 'layout' | 'rawLeaves' | 'cidVersion' | 'mode'
> &
  Partial<
    Record<
      'recursive' | 'quiet' | 'quieter' | 'wrapWithDirectory' | 'onlyHash' | 'trickle' | 'hidden',
      boolean
    >
  > &
  Partial<Record<'preserveMode' | 'preserveMtime' | 'pin' | 'progress', boolean>> &
  Partial<Record<'maxFileLinks' | 'mtime' | 'mtimeNsecs', number> & Record<'pinName' | 'stdinName', string>>

export function addCommand(program: Command, session: Session): void {
  define(
    program,
    'add [paths...]',
    'Add files or folders, and pin them. Without a path, it adds standard input.',
    'stowage add notes.txt',
    'stowage add -r -Q --cid-version 1 photos',
    'tar c project | stowage add --pin-name backup',
  )
    .option('-r, --recursive', 'add folders with all that is in them')
    .option('-q, --quiet', 'print only the CIDs')
    .option('-Q, --quieter', 'print only the last CID')
    .option('-w, --wrap-with-directory', 'put everything in one more directory')
    .option('-n, --only-hash', 'print the CIDs and store nothing; needs no repo')
    .option('-H, --hidden', 'include names that begin with a dot')
    .option('--pin', 'pin what is added (the default)')
    .option('--no-pin', 'leave it to the next gc')
    .option('--pin-name <name>', 'a name for the pin')
    .option('--stdin-name <name>', 'a file name for standard input')
    .option('--profile <name>', "unixfs-v0-2015 (the default, Kubo's) or unixfs-v1-2025")
    .option('--cid-version <number>', '0 or 1; 1 implies raw leaves', count)
    .option('--hash <name>', "any of Kubo's, such as sha2-256, sha2-512, blake3 or blake2b-256")
    .option('-s, --chunker <name>', 'size-BYTES, rabin or rabin-MIN-AVERAGE-MAX')
    .option('--layout <name>', 'balanced, trickle or flat')
    .addOption(new Option('-t, --trickle', 'the same as --layout trickle').conflicts('layout'))
    .option('--max-file-links <number>', 'the most links in a node of a file', count)
    .option('--raw-leaves', 'store leaves as raw blocks')
    .option('--no-raw-leaves', 'store leaves as dag-pb')
    .option('--preserve-mode', "record each file's permissions")
    .option('--preserve-mtime', "record each file's time of change")
    .addOption(
      new Option('--mode <octal>', 'record these permissions').argParser(octal).conflicts('preserveMode'),
    )
    .addOption(
      new Option('--mtime <seconds>', 'record this time, counted from 1970')
        .argParser(integer)
        .conflicts('preserveMtime'),
    )
    .option('--mtime-nsecs <number>', 'the nanoseconds of that time', count)
    .option('-p, --progress', 'show progress on a terminal (the default)')
    .option('--no-progress', 'show none')
    .action(async (given: string[], flags: Flags) => {
      const paths = given.length === 1 && given[0] === '-' ? [] : given
      if (paths.length === 0 && (flags.preserveMode || flags.preserveMtime))
        throw new Failure('Standard input has no mode or time. Use --mode or --mtime.')
      for (const path of paths) await checkPath(path, flags, session)
      if (flags.mtimeNsecs !== undefined && flags.mtime === undefined)
        throw new Failure('--mtime-nsecs needs --mtime.')
      if (flags.pinName !== undefined && flags.pin === false)
        throw new Failure('--pin-name cannot go with --no-pin.')
      const work = (_: unknown, fs: UnixFs): Promise<void> => add(session, fs, paths, flags)
      await (flags.onlyHash ? work(undefined, unixfs(session.repo())) : session.changing(work))
    })
}

export async function checkPath(
  path: string,
  { recursive }: { recursive?: boolean },
  { output }: Session,
): Promise<void> {
  if (/^\/(dev\/(stdin$|fd\/)|proc\/self\/fd\/)/.test(path))
    throw new Failure(
      `${path} is a symlink, and only that would be added. Pipe the data in, and name no path.`,
    )
  const stats = await unlessMissing(lstat(resolve(path)))
  if (stats?.isSymbolicLink()) output.note(`${path} is a symlink. The link is added, not what it leads to.`)
  if (stats === undefined) throw new Failure(`There is no file or folder ${quote(path, 300)}.`, EXIT.notFound)
  if (stats.isDirectory() && !recursive)
    throw new Failure(`${quote(path, 300)} is a folder. Pass -r to add it.`)
}

async function add({ output, signal }: Session, fs: UnixFs, paths: string[], flags: Flags): Promise<void> {
  const { profile, hash, chunker, rawLeaves, cidVersion, mode, wrapWithDirectory, onlyHash } = flags
  const { hidden, preserveMode, preserveMtime, pin = true, pinName: name, progress = true } = flags
  const total =
    progress && process.stderr.isTTY && paths.length > 0 ? await sizeOf(paths, flags, signal) : undefined
  const options: AddOptions = {
    ...{ profile, hash, chunker, rawLeaves, cidVersion, mode, wrapWithDirectory, onlyHash, signal },
    layout: flags.trickle ? 'trickle' : flags.layout,
    maxLinks: flags.maxFileLinks,
    mtime: flags.mtime === undefined ? undefined : { secs: flags.mtime, nsecs: flags.mtimeNsecs },
    pin: pin && { name },
    onProgress({ path, bytes }) {
      if (progress) output.progress(() => `${formatBytes(bytes)} ${path}`, total && bytes / total)
    },
  }
  const results =
    paths.length > 0
      ? fs.addPath(paths, { ...options, hidden, preserveMode, preserveMtime })
      : fs.addAll([{ path: flags.stdinName, content: standardInput(signal, 'a file to add') }], options)

  let last: Added | undefined
  for await (last of results) {
    const shown = last.path || (last.type === 'directory' ? '' : last.cid)
    if (!flags.quieter)
      await output.result(last, flags.quiet ? String(last.cid) : `added ${last.cid} ${shown}`)
  }
  if (flags.quieter) await output.result(last, String(last?.cid))
}

/** For the progress bar alone. What cannot be read is left for the add to report. */
async function sizeOf(paths: string[], { hidden }: Flags, signal: AbortSignal): Promise<number> {
  let total = 0
  for (const due = [...paths]; due.length > 0 && !signal.aborted; ) {
    const measure = async (path: string): Promise<void> => {
      const stats = await lstat(path)
      if (stats.isFile()) total += stats.size
      if (!stats.isDirectory()) return
      for (const name of await readdir(path)) if (hidden || !name.startsWith('.')) due.push(join(path, name))
    }
    await Promise.allSettled(due.splice(-64).map(measure))
  }
  return total
}
