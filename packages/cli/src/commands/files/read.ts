import { printable, quote } from '@stowage/datastore-core/internal'
import type { Entry, Link } from '@stowage/unixfs'
import { namesIn, sortedByName } from '@stowage/unixfs/internal'
import type { Command } from 'commander'
import { EXIT, Failure } from '../../failures.js'
import { count } from '../../input.js'
import { define } from '../../session.js'
import type { TreeSession } from './tree-session.js'

export function readCommands(files: Command, trees: TreeSession): void {
  const { output, signal } = trees

  function print(entry: Link | Entry, long: boolean | undefined): Promise<void> {
    if (output.json) return output.result(entry)
    const name = printable(entry.name)
    if (!long || !('type' in entry)) return output.write(`${name}\n`)
    return output.write(
      `${name}${entry.type === 'directory' ? '/' : ''}\t${output.cid(entry.cid)}\t${entry.size}\n`,
    )
  }

  define(
    files,
    'ls [path]',
    'List a directory, by default the root.',
    'stowage files ls',
    'stowage files ls -l /photos',
  )
    .option('-l, --long', 'print CIDs and sizes too')
    .option('-U', 'print entries as they are read, unsorted')
    .action((given: string | undefined, { long, U: unsorted }: { long?: boolean; U?: boolean }) =>
      trees.reading(async (tree) => {
        const path = given ?? '/'
        await trees.checkRoot(tree)
        const found = await tree.stat(path, { signal })
        if (found.type !== 'directory')
          return await print({ ...found, name: namesIn(path).at(-1) ?? path }, long)
        const entries: Link[] = []
        for await (const entry of long ? tree.ls(path, { signal }) : tree.ls(path, { stat: false, signal }))
          if (unsorted) await print(entry, long)
          else entries.push(entry)
        for (const entry of sortedByName(entries)) await print(entry, long)
      }),
    )

  define(
    files,
    'read <path>',
    'Print the bytes of a file.',
    'stowage files read /notes.txt',
    'stowage files read -o 100 -n 20 /log',
  )
    .option('-o, --offset <bytes>', 'start this far in', count)
    .option('-n, --count <bytes>', 'print at most this much', count)
    .action((path: string, { offset = 0, count: length }: Partial<Record<'offset' | 'count', number>>) =>
      trees.reading(async (tree) => {
        await trees.checkRoot(tree)
        const { type, size } = await tree.stat(path, { signal })
        if (type === 'file' && offset > size)
          throw new Failure(
            `The offset ${offset} is past the end of ${quote(path, 300)}, which is at ${size}.`,
            EXIT.failed,
          )
        for await (const bytes of tree.cat(path, { offset, length, signal })) await output.write(bytes)
      }),
    )
}
