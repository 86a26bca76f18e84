import { stat } from 'node:fs/promises'
import { join } from 'node:path'
import { formatBytes, unlessMissing } from '@stowage/datastore-core/internal'
import type { Entry, UnixFs } from '@stowage/unixfs'
import { systemPath } from '@stowage/unixfs/internal'
import type { Command } from 'commander'
import { Failure } from '../failures.js'
import { argumentsOrLines, count } from '../input.js'
import { define, type Session } from '../session.js'
import { tellingUnchecked } from '../unchecked.js'

interface Range {
  offset?: number
  length?: number
}

/** Runs a command's work where the files are. The work calls `open` once for each path. */
export type Reading = (work: (open: () => UnixFs) => Promise<void>) => Promise<void>

export function readCommands(program: Command, session: Session): void {
  const reading: Reading = (work) => session.reading((_, fs) => work(() => fs))
  catCommand(program, session, reading, 'stowage')
  lsCommand(program, session)
  getCommand(program, session, reading, 'stowage')
}

/** `parentName` begins the examples. */
export function catCommand(
  parent: Command,
  { output, signal }: Session,
  reading: Reading,
  parentName: string,
): void {
  define(
    parent,
    'cat [paths...]',
    'Print the bytes of files.',
    `${parentName} cat CID/notes.txt`,
    `${parentName} cat -o 100 -l 20 CID`,
  )
    .option('-o, --offset <bytes>', 'start this far in', count)
    .option('-l, --length <bytes>', 'print at most this much', count)
    .action((paths: string[], { offset = 0, length = Infinity }: Range) =>
      reading(async (open) => {
        // As in Kubo, the range is that of all the files together.
        let [skip, left] = [offset, length]
        for await (const path of argumentsOrLines(paths, signal, 'a CID')) {
          const fs = open()
          const { size } = await fs.stat(path, { signal })
          const wanted = Math.min(left, Math.max(0, size - skip))
          let done = 0
          for await (const bytes of fs.cat(path, { offset: skip, length: wanted, signal })) {
            await output.write(bytes)
            done += bytes.length
            if (!process.stdout.isTTY) output.progress(() => formatBytes(done), done / wanted)
          }
          skip = Math.max(0, skip - size)
          left -= done
        }
      }),
    )
}

function lsCommand(program: Command, session: Session): void {
  const { output, signal } = session
  define(
    program,
    'ls [paths...]',
    'List a directory: CID, size and name.',
    'stowage ls CID/photos',
    'stowage ls -r --json CID',
  )
    .option('-r, --recursive', 'list the directories within it too')
    .option('--offset <number>', 'skip this many entries', count)
    .option('--length <number>', 'list at most this many', count)
    .option('-s, --stream', 'print entries as they are read (the default)')
    .action((paths: string[], { recursive, offset, length }: Range & { recursive?: boolean }) =>
      session.reading(async (_, fs) => {
        if (recursive && (offset ?? length) !== undefined)
          throw new Failure('-r cannot go with --offset or --length.')
        for await (const path of argumentsOrLines(paths, signal, 'a CID')) {
          if (paths.length > 1 && !output.json) await output.result(undefined, `${path}:`)
          const found = await fs.stat(path, { signal })
          if (found.type !== 'directory') await output.result(found, lineOf({ ...found, name: path }))
          else if (!recursive)
            for await (const entry of fs.ls(path, { offset, length, signal }))
              await output.result(entry, lineOf(entry))
          else
            for await (const entry of fs.walk(path, { signal }))
              if (entry.path !== '') await output.result(entry, lineOf({ ...entry, name: entry.path }))
        }
      }),
    )
}

export function getCommand(
  parent: Command,
  { output, signal }: Session,
  reading: Reading,
  parentName: string,
): void {
  define(
    parent,
    'get <path>',
    'Write a file or a directory to disk. It keeps the modes, times and symlinks that were recorded.',
    `${parentName} get CID/photos`,
    `${parentName} get -o restored CID`,
  )
    .option('-o, --output <path>', 'where to write it (default: its name, or its CID)')
    .option('-f, --force', 'replace files that are in the way')
    .option(
      '--max-expansion <factor>',
      'how many times the entries and bytes in its blocks a DAG may stand for, by repeating them (default: 100)',
      count,
    )
    .action((path: string, flags: { output?: string; force?: boolean; maxExpansion?: number }) =>
      reading(async (open) => {
        const fs = open()
        if (flags.output === '-') throw new Failure('To print a file use cat. For a file named -, write ./-.')
        const name = path.split('/').findLast((name) => name !== '' && name !== '.')
        const { cid, type, size, dagSize } = await fs.stat(path, { signal })
        const { output: given = '.' } = flags
        // As in Kubo, a file goes into a folder that is there.
        const goesInside =
          flags.output === undefined ||
          (type !== 'directory' && (await unlessMissing(stat(systemPath(given))))?.isDirectory())
        if (goesInside && (name === undefined || name === '..')) throw new Failure('Give it a name, with -o.')
        const target = goesInside ? join(given, name as string) : given
        // By its path, so that the directories that lead to it are checked too.
        await tellingUnchecked(output, (onUnchecked) =>
          fs.writeTo(path, target, {
            onUnchecked,
            overwrite: flags.force,
            maxExpansion: flags.maxExpansion,
            signal,
            onProgress: ({ path, bytes }) =>
              output.progress(() => `${formatBytes(bytes)} ${path}`, bytes / (size || dagSize)),
          }),
        )
        // The name on disk may be a CID, which --cid-base must leave as it is.
        await output.result(output.json ? { cid, path: target } : undefined, `Saved ${target}`)
      }),
    )
}

function lineOf({ cid, type, size, name, target }: Entry): string {
  const shown = type === 'directory' ? `${name}/` : type === 'symlink' ? `${name} -> ${target}` : name
  return `${cid} ${(type === 'directory' ? '-' : String(size)).padStart(11)} ${shown}`
}
