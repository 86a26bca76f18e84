import type { CID, Tag } from '@stowage/repo'
import { type Command, Option } from 'commander'
import { parseCid, time } from '../input.js'
import { define, plural, type Session } from '../session.js'
import { addField, until } from './pin.js'

interface Condition {
  expected?: string
}

const expectedFlag = (description: string): Option => new Option('--expected <cid>', description)

const expectedOf = ({ expected }: Condition): CID | null | undefined =>
  expected === undefined ? undefined : expected === 'none' ? null : parseCid(expected)

const detailsOf = (tag: Tag): string => `${tag.partial ? ' (partial)' : ''}${until(tag)}`

export function tagCommands(program: Command, session: Session): void {
  const { output, signal } = session
  const tag = define(
    program,
    'tag',
    'Set, list and remove tags: names that keep a DAG from gc, and can be moved.',
    'stowage tag set users/alice CID',
    'stowage files ls --tag users/alice',
  )

  define(
    tag,
    'set <name> <path>',
    'Make a tag, or move it, in one step. What it names must be in the repo: nothing is fetched.',
    'stowage tag set site CID',
    'stowage tag set --expected OLD site NEW',
    'stowage tag set --expected none --expires 30d --meta owner=me drafts/1 CID/reports',
  )
    .addOption(expectedFlag('change nothing unless the tag has this CID now; "none" if it must be new'))
    .option('--partial', 'keep what is there of a DAG whose links may lead elsewhere')
    .option('--no-partial', 'with --keep-details, make a partial tag need all of its blocks')
    .option('--meta <key=value>', 'metadata; can be repeated', addField)
    .option('--expires <when>', 'a duration such as 30d, or a date', time)
    .option(
      '--keep-details',
      "keep the tag's present --partial, --meta and --expires, other than those given; any --meta replaces all metadata",
    )
    .action(
      (
        name: string,
        path: string,
        flags: Condition & { partial?: boolean; meta?: object; expires?: Date; keepDetails?: boolean },
      ) => {
        const { partial, meta: metadata, expires: expiresAt, keepDetails } = flags
        const options = { expected: expectedOf(flags), partial, metadata, expiresAt, keepDetails, signal }
        return session.changing(async (repo, fs) => {
          const { cid } = await fs.resolve(path, { signal })
          const set = await repo.tags.set(name, cid, options)
          await output.result(set, `tagged ${set.cid} as ${set.name}${detailsOf(set)}`)
        })
      },
    )

  define(
    tag,
    'get <name>',
    "Print a tag's CID. With --json, its other details come too.",
    'stowage tag get site',
  ).action((name: string) =>
    session.reading(async (repo) => {
      const found = await repo.tags.get(name, { signal })
      await output.result(found, String(found.cid))
    }),
  )

  define(
    tag,
    'rm <name>',
    'Remove a tag.',
    'stowage tag rm site',
    'stowage tag rm --free --expected CID site',
  )
    .addOption(expectedFlag('change nothing unless the tag has this CID now'))
    .option('--free', 'also remove the blocks that nothing else keeps')
    .action((name: string, flags: Condition & { free?: boolean }) => {
      const options = { expected: expectedOf(flags), free: flags.free, signal }
      return session.changing(async (repo) => {
        const { freed } = await repo.tags.delete(name, options)
        await output.result(
          { name, freed },
          `removed the tag ${name}${flags.free ? `, and ${plural(freed, 'block')}` : ''}`,
        )
      })
    })

  define(
    tag,
    'ls [prefix]',
    'List tags in the order of their names: all, or those that begin with a prefix.',
    'stowage tag ls',
    'stowage tag ls -q users/',
  )
    .option('-q, --quiet', 'print only the names')
    .action((prefix: string | undefined, { quiet }: { quiet?: boolean }) =>
      session.reading(async (repo) => {
        // Without the tag as its value, --cid-base leaves alone a name that reads like the CID.
        for await (const found of repo.tags.list({ prefix, signal }))
          await output.result(
            quiet && !output.json ? undefined : found,
            quiet ? found.name : `${found.cid} ${found.name}${detailsOf(found)}`,
          )
        await session.remarkOnDoubt(repo)
      }),
    )
}
