import { lstat } from 'node:fs/promises'
import { formatBytes, quote, unlessMissing } from '@stowage/datastore-core/internal'
import { type Added, type AddOptions, type AddPathOptions, mfs, type UnixFs, unixfs } from '@stowage/unixfs'
import {
  absolutePath,
  changesCids,
  namesIn,
  sizeAt,
  systemPath,
  topNameOf,
  withImportConfig,
} from '@stowage/unixfs/internal'
import { type Command, Option } from 'commander'
import { EXIT, Failure } from '../failures.js'
import { count, integer, mtimeOf, octal, standardInput } from '../input.js'
import { define, type Session } from '../session.js'
import { Destination } from './files/destination.js'

type Flags = Pick<
  AddPathOptions,
  | 'inline'
  | 'inlineLimit'
  | 'ignore'
  | 'ignoreRulesPath'
  | 'profile'
  | 'hash'
  | 'chunker'
  | 'layout'
  | 'rawLeaves'
  | 'cidVersion'
  | 'maxDirectoryLinks'
  | 'mode'
> &
  Partial<
    Record<
      'recursive' | 'quiet' | 'quieter' | 'wrapWithDirectory' | 'onlyHash' | 'trickle' | 'hidden',
      boolean
    >
  > &
  Partial<Record<'preserveMode' | 'preserveMtime' | 'pin' | 'progress' | 'useImportConfig', boolean>> &
  Partial<Record<'maxFileLinks' | 'mtime' | 'mtimeNsecs', number> & Record<'pinName' | 'stdinName', string>> &
  Partial<Record<'toFiles' | 'tag', string>>

export function addCommand(program: Command, session: Session): void {
  define(
    program,
    'add [paths...]',
    'Add files or folders, and pin them. Without a path, it adds standard input.',
    'stowage add notes.txt',
    'stowage add -r -Q --cid-version 1 photos',
    'stowage add -r --no-pin --to-files / --tag users/alice photos',
    'tar c project | stowage add --pin-name backup',
  )
    .option('-r, --recursive', 'add folders with all that is in them')
    .option('-q, --quiet', 'print only the CIDs')
    .option('-Q, --quieter', 'print only the last CID')
    .option('-w, --wrap-with-directory', 'put everything in one more directory')
    .option('-n, --only-hash', 'print the CIDs and store nothing; needs no repo')
    .option('-H, --hidden', 'include names that begin with a dot')
    .option(
      '--ignore <rule>',
      'leave out names that match, such as *.log; can be repeated',
      (rule, rules: string[] = []) => [...rules, rule],
    )
    .option('--ignore-rules-path <file>', 'a file with one such rule on each line')
    .option('--pin', 'pin what is added (the default)')
    .option('--no-pin', 'leave it to the next gc')
    .option('--pin-name <name>', 'a name for the pin')
    .addOption(
      new Option(
        '--to-files <path>',
        'also put it at this path in MFS, or with a final slash into that directory; without --no-pin, its pin outlasts that entry',
      ).conflicts(['onlyHash', 'wrapWithDirectory']),
    )
    .option('--tag <name>', "with --to-files, use this tag's tree")
    .option('--stdin-name <name>', 'a file name for standard input')
    .option('--profile <name>', "unixfs-v0-2015 (the default, Kubo's) or unixfs-v1-2025")
    .addOption(
      new Option(
        '--use-import-config',
        "take the defaults from the config's Import section, as Kubo does",
      ).conflicts('profile'),
    )
    .option('--cid-version <number>', '0 or 1; 1 implies raw leaves', count)
    .option('--hash <name>', "any of Kubo's, such as sha2-256, sha2-512, blake3 or blake2b-256", (name) =>
      name.toLowerCase(),
    )
    .option('-s, --chunker <name>', 'default, size-BYTES, buzhash, rabin or rabin-MIN-AVERAGE-MAX')
    .option('--layout <name>', 'balanced, trickle or flat')
    .option('-t, --trickle', 'the same as --layout trickle')
    .addOption(new Option('--no-trickle').hideHelp())
    .option('--max-file-links <number>', 'the most links in a node of a file', count)
    .option('--max-directory-links <number>', 'shard a directory that has more entries; 0 is no limit', count)
    .option('--raw-leaves', 'store leaves as raw blocks')
    .option('--no-raw-leaves', 'store leaves as dag-pb')
    .option('--inline', 'put small blocks into their CIDs')
    .option('--inline-limit <bytes>', 'the largest such block, up to 128 (default: 32)', count)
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
      const mtime = mtimeOf(flags)
      if (flags.trickle && flags.layout !== undefined) throw new Failure('--trickle cannot go with --layout.')
      if (flags.pinName !== undefined && flags.pin === false)
        throw new Failure('--pin-name cannot go with --no-pin.')
      const { toFiles, tag } = flags
      if (tag !== undefined && toFiles === undefined)
        throw new Failure('--tag needs --to-files. To tag what was added as a whole, use stowage tag set.')
      if (flags.onlyHash) return void (await add(session, unixfs(session.repo()), paths, flags, { mtime }))
      await session.changing(async (repo, fs) => {
        if (toFiles === undefined) return void (await add(session, fs, paths, flags, { mtime }))
        const destination = new Destination(mfs(repo, { tag }), toFiles, { signal: session.signal })
        await destination.check(paths.length > 0 ? paths.map(topNameOf) : [namesIn(flags.stdinName ?? '')[0]])
        const hold = repo.hold()
        try {
          await destination.link(await add(session, fs, paths, flags, { mtime, hold }))
        } finally {
          hold.release()
        }
      })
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
  const stats = await unlessMissing(lstat(systemPath(absolutePath(path))))
  if (stats?.isSymbolicLink()) output.note(`${path} is a symlink. The link is added, not what it leads to.`)
  if (stats === undefined) throw new Failure(`There is no file or folder ${quote(path, 300)}.`, EXIT.notFound)
  if (stats.isDirectory() && !recursive)
    throw new Failure(`${quote(path, 300)} is a folder. Pass -r to add it.`)
}

/** Prints all that it adds, and gives the roots. */
async function add(
  session: Session,
  fs: UnixFs,
  paths: string[],
  flags: Flags,
  more: AddOptions,
): Promise<Added[]> {
  const { output, signal } = session
  const { profile, hash, chunker, rawLeaves, cidVersion, mode, wrapWithDirectory, onlyHash } = flags
  const { inline, inlineLimit, pin = true, pinName: name, progress = true } = flags
  const { hidden, ignore, ignoreRulesPath, preserveMode, preserveMtime } = flags
  const disk = { hidden, ignore, ignoreRulesPath, preserveMode, preserveMtime }
  // For the progress bar alone. What cannot be read is left for the add to report.
  const total =
    progress && process.stderr.isTTY ? await sizeAt(paths, disk, signal).catch(() => undefined) : undefined
  const given: AddOptions = {
    ...{ profile, hash, chunker, rawLeaves, cidVersion, mode, wrapWithDirectory, onlyHash, signal },
    ...{ inline, inlineLimit },
    layout: flags.trickle ? 'trickle' : (flags.layout ?? (flags.trickle === false ? 'balanced' : undefined)),
    maxLinks: flags.maxFileLinks,
    maxDirectoryLinks: flags.maxDirectoryLinks === 0 ? Infinity : flags.maxDirectoryLinks,
    ...more,
    pin: pin && { name },
    onProgress({ path, bytes }) {
      if (progress) output.progress(() => `${formatBytes(bytes)} ${path}`, total ? bytes / total : undefined)
    },
  }
  const options = flags.useImportConfig ? withImportConfig(given, await importSection(session)) : given
  if (!flags.useImportConfig && profile === undefined) await remarkOnImportConfig(session, given)
  const results =
    paths.length > 0
      ? fs.addPath(paths, { ...options, ...disk })
      : fs.addAll([{ path: flags.stdinName, content: standardInput(signal, 'a file to add') }], options)

  let last: Added | undefined
  const roots: Added[] = []
  for await (last of results) {
    if (!last.path.includes('/')) roots.push(last)
    const shown = last.path || (last.type === 'directory' ? '' : output.cid(last.cid))
    if (!flags.quieter)
      await output.result(last, flags.quiet ? String(last.cid) : `added ${last.cid} ${shown}`)
  }
  if (flags.quieter) await output.result(last, String(last?.cid))
  return roots
}

const importSection = (session: Session): Promise<unknown> =>
  unlessMissing(session.repo('readOnly').config.get('Import'))

async function remarkOnImportConfig(session: Session, given: AddOptions): Promise<void> {
  // With --only-hash there need be no repo, nor one that can be read.
  const section = await importSection(session).catch((error) =>
    given.onlyHash ? undefined : Promise.reject(error),
  )
  if (!changesCids(section, given)) return
  const remark =
    "This repo's Import settings can make ipfs add give other CIDs than these. Pass --use-import-config to follow them, or choose a --profile."
  session.output.error({ remark }, remark)
}
