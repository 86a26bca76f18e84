import { hasCode } from '@stowage/datastore-core/internal'
import type { MfsWriteOptions } from '@stowage/unixfs'
import { type Command, Option } from 'commander'
import { Failure, reportFailure } from '../../failures.js'
import { count, integer, mtimeOf, octal, openInput, parseCid } from '../../input.js'
import { define } from '../../session.js'
import type { TreeSession } from './tree-session.js'

type NodeFlags = Pick<MfsWriteOptions, 'parents' | 'cidVersion' | 'hash' | 'mode'> & {
  mtime?: number
  mtimeNsecs?: number
}
type WriteFlags = NodeFlags &
  Pick<MfsWriteOptions, 'offset' | 'create' | 'truncate' | 'rawLeaves'> & { count?: number }

export function editCommands(files: Command, trees: TreeSession): void {
  const { output, signal } = trees

  withNodeFlags(
    define(
      files,
      'write <path> [file]',
      'Write standard input, or a file, into a file of the tree. Without -t, what lies beyond the new bytes stays.',
      'stowage files write -e -p -t /site/index.html index.html',
      'echo more | stowage files write -o 100 /log',
    )
      .option('-e, --create', 'make the file if it is not there')
      .option('-p, --parents', 'make missing directories above it')
      .option('-t, --truncate', 'empty the file first')
      .option('-o, --offset <bytes>', 'start this far in', count)
      .option('-n, --count <bytes>', 'take at most this much of the input', count)
      .option('--raw-leaves', 'store new leaves as raw blocks')
      .option('--no-raw-leaves', 'store new leaves as dag-pb'),
  ).action((path: string, file: string | undefined, flags: WriteFlags) => {
    const { offset, create = false, truncate = false, rawLeaves } = flags
    const options = { ...nodeOptionsOf(flags), offset, create, truncate, rawLeaves, signal }
    return trees.changing(async (tree) => {
      const { stream } = await openInput(file ?? '-', signal)
      try {
        await tree.write(path, firstBytes(stream, flags.count ?? Infinity), options)
      } finally {
        stream.destroy()
      }
    })
  })

  withNodeFlags(
    define(files, 'mkdir <path>', 'Make a directory.', 'stowage files mkdir -p /photos/2026').option(
      '-p, --parents',
      'make missing directories above it, and accept one that is there',
    ),
  ).action((path: string, flags: NodeFlags) => {
    const options = { ...nodeOptionsOf(flags), signal }
    return trees.changing((tree) => tree.mkdir(path, options))
  })

  define(
    files,
    'cp <source> <destination>',
    'Copy within the tree, or link to /ipfs/CID/name from it. A destination that ends with a slash is the directory to copy into.',
    'stowage files cp /ipfs/CID /photos',
    'stowage files cp -p /notes.txt /backup/',
  )
    .option('-p, --parents', 'make missing directories above the copy')
    .option('--force', 'replace a file that is in the way')
    .action((from: string, to: string, { parents, force }: { parents?: boolean; force?: boolean }) =>
      trees.changing((tree) => tree.cp(from, to, { parents, overwrite: force, signal })),
    )

  define(
    files,
    'mv <source> <destination>',
    'Move or rename. It replaces a file at the destination, and moves into a directory there.',
    'stowage files mv /draft.txt /notes.txt',
  ).action((from: string, to: string) => trees.changing((tree) => tree.mv(from, to, { signal })))

  define(
    files,
    'rm <paths...>',
    'Remove files or directories. Their blocks stay until a gc.',
    'stowage files rm -r /photos/2020',
  )
    .option('-r, --recursive', 'remove directories too')
    .option('--force', 'as -r, and also accept a path that is not there, or whose block is lost')
    .action((paths: string[], { recursive, force }: { recursive?: boolean; force?: boolean }) =>
      trees.changing(async (tree) => {
        // As in Kubo, a path that fails does not stop the others.
        const results = await Promise.allSettled(
          paths.map((path) => tree.rm(path, { recursive: recursive || force, force, signal })),
        )
        signal.throwIfAborted()
        const errors = [
          ...new Set(results.flatMap((result) => (result.status === 'rejected' ? [result.reason] : []))),
        ]
        for (const error of errors.slice(0, -1)) reportFailure(error, output)
        if (errors.length > 0) throw errors.at(-1)
      }),
    )

  // It takes the lock, since beside a daemon it would seem to have flushed the daemon's changes.
  define(
    files,
    'flush [path]',
    "Print a path's CID, as Kubo's flush does. Every change here is already on the disk.",
    'stowage files flush',
  ).action((path: string | undefined) =>
    trees.changing(async (tree, repo) => {
      await trees.checkTag(repo)
      const { cid } = await tree.stat(path ?? '/', { signal })
      await output.result({ cid }, `{"Cid":"${cid}"}`)
    }),
  )

  define(
    files,
    'chroot [cid]',
    'Replace the whole tree with a directory in the repo, or with an empty one. The present root may be lost or damaged.',
    'stowage files chroot --confirm CID',
    'stowage files chroot --confirm',
  )
    .option('--confirm', 'needed, since the next gc removes what only the present root keeps')
    .action((given: string | undefined, { confirm }: { confirm?: boolean }) => {
      const wanted = given === undefined ? undefined : parseCid(given)
      if (!confirm)
        throw new Failure(
          'This replaces the whole tree, and the next gc removes what only that kept. Pass --confirm to go on.',
        )
      return trees.changing(async (tree, repo) => {
        const replaced = await trees
          .checkTag(repo)
          .then(() => tree.root({ signal }))
          .catch((error) => {
            if (hasCode(error, 'ERR_NOT_FOUND')) output.note('There was no tag of that name.')
            else if (hasCode(error, 'ERR_INVALID_CID')) output.note('The record of the old root was damaged.')
            else throw error
          })
        await tree.setRoot(wanted, { signal })
        const cid = await tree.root()
        const root = trees.tag === undefined ? 'MFS root' : "The tag's root"
        if (output.json) await output.result({ cid, replaced })
        else if (replaced === undefined) await output.write(`${root} set to ${output.cid(cid)}\n`)
        else {
          const old = output.cid(replaced)
          await output.write(`${root} changed from ${old} to ${output.cid(cid)}\n`)
          if (!replaced.equals(cid))
            await output.write(
              `The old root ${old} will be garbage collected unless pinned${trees.tag === undefined ? '' : ' or tagged'}.\n`,
            )
        }
      })
    })
}

function withNodeFlags(command: Command): Command {
  return command
    .option('--cid-version <number>', "0 or 1 (default: the config's Import.CidVersion)", count)
    .addOption(new Option('--cid-ver <number>').argParser(count).hideHelp())
    .on('option:cid-ver', (text: string) => command.setOptionValue('cidVersion', count(text)))
    .option('--hash <name>', "a hash function, as for add (default: the config's Import.HashFunction)")
    .option('--mode <octal>', 'record these permissions', octal)
    .option('--mtime <seconds>', 'record this time, counted from 1970', integer)
    .option('--mtime-nsecs <number>', 'the nanoseconds of that time', count)
}

function nodeOptionsOf(
  flags: NodeFlags,
): Pick<MfsWriteOptions, 'parents' | 'cidVersion' | 'hash' | 'mode' | 'mtime'> {
  const { parents, cidVersion, hash, mode } = flags
  // In ipfs files, naming any hash function asks for version 1.
  return {
    parents,
    cidVersion: hash === undefined ? cidVersion : cidVersion || 1,
    hash,
    mode,
    mtime: mtimeOf(flags),
  }
}

async function* firstBytes(source: AsyncIterable<Uint8Array>, limit: number): AsyncGenerator<Uint8Array> {
  if (limit === 0) return
  let left = limit
  for await (const piece of source) {
    yield piece.subarray(0, left)
    left -= piece.length
    if (left <= 0) return
  }
}
