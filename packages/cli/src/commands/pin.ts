import { formatBytes } from '@stowage/datastore-core/internal'
import type { CID, Pin, PinQuery, Repo } from '@stowage/repo'
import { type Command, InvalidArgumentError, Option } from 'commander'
import { cidText } from '../cid-base.js'
import { EXIT, Failure } from '../failures.js'
import { allArguments, time } from '../input.js'
import { define, plural, type Session } from '../session.js'
import { pinExportCommands } from './pin-export.js'

interface ListFlags {
  type: PinQuery['type']
  quiet?: boolean
  names?: boolean
  name?: string
  size?: boolean
}

export function pinCommands(program: Command, session: Session): void {
  const { output, signal } = session
  const pin = define(
    program,
    'pin',
    'Add, list, update, remove, export and import the pins that keep blocks from gc.',
    'stowage pin add --help',
  )

  define(
    pin,
    'add [paths...]',
    'Pin what is already in the repo. Nothing is fetched.',
    'stowage pin add --name photos CID',
    'stowage pin add --expires 30d --meta owner=me CID/reports',
  )
    .option('-r, --recursive', 'keep all that it links to (the default)')
    .option('--no-recursive', 'keep only the one block')
    .option('-n, --name <name>', 'a name for the pin')
    .option('--meta <key=value>', 'metadata; can be repeated', addField)
    .option('--expires <when>', 'a duration such as 30d, or a date', time)
    .action(
      async (
        given: string[],
        flags: { recursive?: boolean; name?: string; meta?: object; expires?: Date },
      ) => {
        const { recursive, name, meta: metadata, expires: expiresAt } = flags
        const paths = await allArguments(given, signal, 'a CID')
        await session.changing(async (repo, fs) => {
          for (const path of paths) {
            const { cid } = await fs.resolve(path, { signal })
            const added = await repo.pins.add(cid, { recursive, name, metadata, expiresAt, signal })
            await output.result(
              added,
              `pinned ${cid} ${added.type === 'direct' ? 'directly' : 'recursively'}${until(added)}`,
            )
            if (expiresAt && added.expiresAt?.getTime() !== expiresAt.getTime())
              output.note('Its earlier pin lasts longer, and stays. Remove that first to shorten it.')
          }
        })
      },
    )

  define(pin, 'rm [paths...]', 'Remove pins.', 'stowage pin rm CID', 'stowage pin rm --free CID')
    .option('--free', 'also remove the blocks that nothing else keeps')
    .option('-r, --recursive', 'remove a recursive pin too (the default)')
    .option('--no-recursive', 'remove only a direct pin')
    .addOption(new Option('--helia', "remove Helia's pin, even a broken one").conflicts('recursive'))
    .action(async (given: string[], flags: { free?: boolean; recursive?: boolean; helia?: boolean }) => {
      const { free, recursive = true, helia } = flags
      const paths = await allArguments(given, signal, 'a CID')
      await session.changing(async (repo, fs) => {
        for (const path of paths) {
          const { cid } = await fs.resolve(path, { signal })
          for await (const _ of recursive ? [] : repo.pins.ls({ cid, type: 'recursive', signal }))
            throw new Failure(`${cid} is pinned recursively. Pass -r to remove that pin.`, EXIT.failed)
          if (!helia) await refusePeersPin(repo, cid)
          const { freed } = await repo.pins.rm(cid, { free, helia, signal })
          await output.result(
            { cid, freed },
            `unpinned ${cid}${free ? `, and removed ${plural(freed, 'block')}` : ''}`,
          )
        }
        if (free) await session.remarkOnCompaction(repo)
      })
    })

  define(
    pin,
    'update <old> <new>',
    "Swap one pin for another in one step. The new pin gets the old one's name, metadata and expiry.",
    'stowage pin update OLD NEW',
  ).action((oldPath: string, newPath: string) =>
    session.changing(async (repo, fs) => {
      const { cid: from } = await fs.resolve(oldPath, { signal })
      const { cid: to } = await fs.resolve(newPath, { signal })
      await refusePeersPin(repo, from)
      const updated = await repo.pins.update(from, to, { signal })
      await output.result({ from, ...updated }, `updated ${from} to ${to}`)
    }),
  )

  define(
    pin,
    'ls [paths...]',
    'List pins, or those that keep some CIDs.',
    'stowage pin ls -t recursive --names',
    'stowage pin ls CID',
    'stowage pin ls --size',
  )
    .addOption(
      new Option('-t, --type <type>', 'which pins')
        .choices(['recursive', 'direct', 'indirect', 'all'])
        .default('all'),
    )
    .option('-q, --quiet', 'print only the CIDs')
    .option('--names', 'print names and expiries too')
    .option('-n, --name <text>', 'only the pins whose names have this text')
    .option('-s, --size', "print each pin's bytes, and those that only it keeps, the largest first")
    .action((paths: string[], flags: ListFlags) =>
      session.reading(async (repo, fs) => {
        const { type, quiet, names, name, size } = flags
        if (size) {
          const cids: CID[] = []
          for (const path of paths) cids.push((await fs.resolve(path, { signal })).cid)
          return await listSizes(session, repo, cids, flags)
        }
        for (const path of paths.length > 0 ? paths : [undefined]) {
          const cid = path === undefined ? undefined : (await fs.resolve(path, { signal })).cid
          let found = 0
          // No indirect pin has a name.
          for await (const pin of repo.pins.ls({
            type: name && type === 'all' ? undefined : type,
            cid,
            details: Boolean(names || name || output.json),
            signal,
          })) {
            if (name && !pin.name?.includes(name)) continue
            found++
            const through = cid && pin.root ? ` through ${pin.root}` : ''
            const details = names || name ? `${pin.name ? ` ${pin.name}` : ''}${until(pin)}` : ''
            const text = cidText(pin.cid)
            await output.result(pin, quiet ? text : `${text} ${pin.type}${through}${details}`)
          }
          if (cid !== undefined && found === 0) throw new Failure(`${cid} has no such pin.`, EXIT.notFound)
        }
        await session.remarkOnDoubt(repo)
      }),
    )

  pinExportCommands(pin, session)

  define(
    pin,
    'confirm',
    'Declare that the present pins are all there should be. After a lost or restored datastore, gc waits for this, ' +
      'and then removes the blocks of every pin that is gone.',
    'stowage pin ls -t recursive --names',
    'stowage pin confirm',
  ).action(() =>
    session.changing(async (repo) => {
      await repo.pins.confirm()
      await output.result(
        { path: repo.path },
        'Confirmed. The next gc keeps only what is pinned, tagged or in MFS now; gc --dry-run lists the rest.',
      )
    }),
  )
}

async function listSizes(
  session: Session,
  repo: Repo,
  cids: CID[],
  { type, quiet, name }: ListFlags,
): Promise<void> {
  if (type === 'indirect')
    throw new Failure('--size is for recursive and direct pins. For any other DAG, use stowage dag stat.')
  const { pins: all, others } = await repo.pins.sizes({ signal: session.signal })
  const pins = all.filter(
    (pin) =>
      (cids.length === 0 || cids.some((cid) => cid.equals(pin.cid))) &&
      (type === 'all' || type === pin.type) &&
      (!name || pin.name?.includes(name)),
  )
  const unpinned = cids.find((cid) => !pins.some((pin) => pin.cid.equals(cid)))
  if (unpinned !== undefined) throw new Failure(`${unpinned} has no such pin.`, EXIT.notFound)
  if (!quiet && pins.length > 0) session.output.note(`${'Total'.padStart(8)} ${'Unique'.padStart(8)}`)
  for (const pin of pins.sort((a, b) => b.uniqueBytes - a.uniqueBytes || b.bytes - a.bytes)) {
    const sizes = [pin.bytes, pin.uniqueBytes].map((bytes) => formatBytes(bytes).padStart(8)).join(' ')
    const line = `${sizes}  ${pin.cid} ${pin.type}${mark(pin)}${pin.name ? ` ${pin.name}` : ''}${until(pin)}`
    await session.output.result(pin, quiet ? String(pin.cid) : line)
  }
  const hasRemark = cids.length === 0 && !name && !quiet && (others.blocks > 0 || others.incomplete)
  if (hasRemark)
    session.output.error(
      { others },
      `No pin keeps another ${formatBytes(others.bytes)}${mark(others)} in ${plural(others.blocks, 'block')}, but MFS, tags or other roots do.`,
    )
  await session.remarkOnDoubt(repo)
  if (pins.some((pin) => pin.incomplete) || (hasRemark && others.incomplete))
    throw new Failure(
      'The sizes marked as incomplete leave out blocks that are missing or cannot be used. stowage verify lists all damage.',
      EXIT.damaged,
    )
}

const mark = ({ incomplete }: { incomplete?: true }): string => (incomplete ? ' (incomplete)' : '')

export const until = ({ expiresAt }: Pick<Pin, 'expiresAt'>): string =>
  expiresAt ? ` until ${expiresAt.toJSON()}` : ''

export function addField(text: string, fields: object = {}): object {
  const at = text.indexOf('=')
  if (at < 1) throw new InvalidArgumentError('Expected key=value.')
  return { ...fields, [text.slice(0, at)]: text.slice(at + 1) }
}

/** The peer would go on reporting a copy that the next GC removes. */
async function refusePeersPin(repo: Repo, cid: CID): Promise<void> {
  // The cluster's code takes long to load, and only names that Stowage manages can be its.
  for (const type of ['recursive', 'direct'] as const)
    for await (const pin of repo.pins.ls({ cid, type }))
      if (
        pin.name?.startsWith('stowage-') &&
        (await (await import('@stowage/cluster/internal')).isRunningPeers(repo, pin))
      )
        throw new Failure(
          `The pin of ${cid} belongs to the cluster peer that runs on this repo. Use stowage cluster pin rm, or stop the peer first.`,
          EXIT.failed,
        )
}
