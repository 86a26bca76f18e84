import type { PinJson } from '@stowage/cluster/internal'
import { entriesAt } from '@stowage/unixfs/internal'
import type { Command } from 'commander'
import { argumentsOrLines, count, integer, parseCid, standardInput, time } from '../../input.js'
import { define, type Session } from '../../session.js'
import { checkPath } from '../add.js'
import { addField } from '../pin.js'
import type { Remote } from './remote.js'
import { awaitCopies } from './status.js'

interface PinFlags extends Partial<Record<'replication' | 'replicationMin' | 'replicationMax', number>> {
  name?: string
  meta?: Record<string, string>
  expires?: Date
  allocations?: string
  wait?: boolean
}

interface AddFlags
  extends PinFlags,
    Partial<Record<'recursive' | 'hidden' | 'quieter' | 'wrapWithDirectory' | 'car', boolean>> {
  cidVersion?: number
  rawLeaves?: boolean
  chunker?: string
}

function withPinFlags(command: Command): Command {
  return command
    .option('-n, --name <name>', 'a name for the pin')
    .option(
      '--replication <copies>',
      "how many peers keep it, or -1 for all (default: the peer's setting)",
      integer,
    )
    .option('--replication-min <copies>', 'the fewest', integer)
    .option('--replication-max <copies>', 'the most', integer)
    .option('--allocations <peers>', 'peers to prefer, by id or name, with commas between')
    .option('--meta <key=value>', 'metadata; can be repeated', addField)
    .option('--expires <when>', 'a duration such as 30d, or a date', time)
    .option('--wait', 'wait until it has its fewest copies')
}

function queryOf({
  name,
  replication,
  replicationMin,
  replicationMax,
  allocations,
  meta = {},
  expires,
}: PinFlags) {
  return {
    ...{ name, replication, 'replication-min': replicationMin, 'replication-max': replicationMax },
    ...{ 'user-allocations': allocations, 'expire-at': expires?.toJSON() },
    ...Object.fromEntries(Object.entries(meta).map(([key, value]) => [`meta-${key}`, value])),
  }
}

function routeOf(path: string): string {
  const whole = path.startsWith('/') ? path : `/ipfs/${path}`
  if (!/^\/ip(ns|ld)\//.test(whole)) parseCid(whole.split('/')[2] ?? path)
  return `/pins${whole.split('/').map(encodeURIComponent).join('/')}`
}

function lineOf({
  cid,
  name,
  mode,
  expire_at: end,
  replication_factor_min: min,
  replication_factor_max: max,
}: PinJson): string {
  const copies = min < 0 ? 'everywhere' : `on ${min === max ? min : `${min} to ${max}`}`
  return `${cid} ${mode} ${copies}${end.startsWith('0001') ? '' : ` until ${end}`}${name && ` ${name}`}`
}

export function pinCommands(cluster: Command, session: Session, remote: Remote): void {
  const { output, signal } = session
  const summary =
    'Upload files or folders, and pin them in the cluster. Without a path, it adds standard input.'
  withPinFlags(
    define(cluster, 'add [paths...]', summary, 'stowage cluster add -r --replication 2 --wait photos'),
  )
    .option('-r, --recursive', 'add folders with all that is in them')
    .option('-H, --hidden', 'include names that begin with a dot')
    .option('-w, --wrap-with-directory', 'put everything in one more directory')
    .option('-Q, --quieter', 'print only the last CID')
    .option('--cid-version <number>', '0 or 1; 1 implies raw leaves', count)
    .option('--raw-leaves', 'store leaves as raw blocks')
    .option('-s, --chunker <name>', 'size-BYTES, rabin or rabin-MIN-AVERAGE-MAX')
    .option('--car', 'each file is a CAR with one root')
    .action(async (given: string[], flags: AddFlags) => {
      const paths = given.length === 1 && given[0] === '-' ? [] : given
      for (const path of paths) await checkPath(path, flags, session)
      async function* uploads() {
        if (paths.length === 0) yield { content: standardInput(signal, 'a file to add') }
        for await (const { path, target, content } of entriesAt(paths, flags))
          yield {
            path,
            target,
            content:
              content instanceof Uint8Array ? [content] : (content as AsyncIterable<Uint8Array> | undefined),
          }
      }
      const query = {
        ...queryOf(flags),
        ...{ 'cid-version': flags.cidVersion, 'raw-leaves': flags.rawLeaves, chunker: flags.chunker },
        ...{ 'wrap-with-directory': flags.wrapWithDirectory, format: flags.car ? 'car' : undefined },
      }
      output.outlastsPipe = true
      await remote(async (client) => {
        type Added = { cid: string; name: string; allocations?: string[] }
        const roots: Added[] = []
        for await (const added of client.many<Added>('POST /add', query, uploads())) {
          if (added.allocations !== undefined) roots.push(added)
          if (!flags.quieter) await output.result(added, `added ${added.cid} ${added.name}`.trimEnd())
        }
        if (flags.quieter) await output.result(roots.at(-1), String(roots.at(-1)?.cid))
        for (const { cid } of flags.wait ? roots : []) await awaitCopies(session, client, cid)
      })
    })

  const pin = define(cluster, 'pin', "Add, list and remove the cluster's pins.", 'stowage cluster pin ls')
  withPinFlags(
    define(
      pin,
      'add [paths...]',
      'Pin what a peer has, or can fetch. For a known pin, it replaces all settings.',
      'stowage cluster pin add --replication 3 CID',
    ),
  )
    .option('--direct', 'keep only the one block')
    .action((paths: string[], flags: PinFlags & { direct?: boolean }) =>
      remote(async (client) => {
        output.outlastsPipe = true
        for await (const path of argumentsOrLines(paths, signal, 'a CID')) {
          const pinned = await client.one<PinJson>(`POST ${routeOf(path)}`, {
            ...queryOf(flags),
            mode: flags.direct ? 'direct' : undefined,
          })
          if (flags.wait) await awaitCopies(session, client, pinned.cid)
          await output.result(pinned, `pinned ${lineOf(pinned)}`)
        }
      }),
    )

  define(
    pin,
    'rm [paths...]',
    'Remove pins. The blocks go with the next gc.',
    'stowage cluster pin rm CID',
  ).action((paths: string[]) =>
    remote(async (client) => {
      output.outlastsPipe = true
      for await (const path of argumentsOrLines(paths, signal, 'a CID')) {
        const removed = await client.one<PinJson>(`DELETE ${routeOf(path)}`)
        await output.result(removed, `unpinned ${removed.cid}`)
      }
    }),
  )

  define(pin, 'ls [cid]', 'List the pins, as they were asked for.', 'stowage cluster pin ls -q')
    .option('-q, --quiet', 'print only the CIDs')
    .action((cid: string | undefined, { quiet }: { quiet?: boolean }) =>
      remote(async (client) => {
        for await (const pin of client.many<PinJson>(
          `GET /allocations${cid === undefined ? '' : `/${parseCid(cid)}`}`,
        ))
          await output.result(pin, quiet ? pin.cid : lineOf(pin))
      }),
    )
}
