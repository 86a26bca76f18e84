import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { formatBytes, hasCode, printable } from '@stowage/datastore-core/internal'
import { type MoveOptions, Repo } from '@stowage/repo'
import { type Command, Option } from 'commander'
import { EXIT, Failure } from '../failures.js'
import { commandMessage } from '../remedies.js'
import { define, plural, type Session } from '../session.js'
import { isPacked, type Spec, specOf, storesOf } from '../spec.js'
import { tellingUnchecked } from '../unchecked.js'

export function moveCommands(program: Command, session: Session): void {
  const { output, signal } = session
  const options: MoveOptions = {
    signal,
    onProgress: ({ part, phase, count }) =>
      output.progress(() => `${phase}ing ${part}: ${count.toLocaleString('en-US')}`),
    onLeftOut: ({ path, reason }) =>
      output.error({ leftOut: path, reason }, printable(`Left out of the copy (${path}): ${reason}`)),
  }
  const moving = <T>(move: (options: MoveOptions) => Promise<T>): Promise<T> =>
    tellingUnchecked(output, (onUnchecked) => move({ ...options, onUnchecked }))

  define(
    program,
    'backup <folder>',
    'Copy the repo as it is at one moment, while it is in use. The copy is a repo. Run it again to copy what is new.',
    'stowage backup /mnt/backups/ipfs',
    'stowage verify --repo /mnt/backups/ipfs',
    'stowage convert --repo /mnt/backups/ipfs --copy-to ~/.ipfs   # restores it',
  ).action((folder: string) =>
    session.holding(async (repo) => {
      const made = await moving((options) => repo.backup(folder, options))
      await output.result(
        made,
        `${made.path} has the repo as it was at ${made.time.toJSON()}, with ${plural(made.blocks, 'block')}.`,
        `Copied ${plural(made.copiedBlocks, 'block')} (${formatBytes(made.copiedBytes)}), and removed ${made.removedBlocks.toLocaleString('en-US')}.`,
      )
    }),
  )

  define(
    program,
    'migrate',
    "Turn a js-ipfs repo into one that opens, or import Helia's data. After an interruption, run it again.",
    'stowage migrate --repo ~/.jsipfs',
    'stowage migrate --helia-blocks ./helia/blocks --helia-datastore ./helia/datastore',
  )
    .option('--helia-blocks <path>', "the folder of Helia's blockstore-fs")
    .option('--helia-datastore <path>', "the folder of Helia's datastore-level, which has its pins")
    .action(
      async ({ heliaBlocks: blocks, heliaDatastore: datastore }: Record<string, string | undefined>) => {
        const repo = session.repo()
        if (blocks !== undefined)
          await session.changing(
            (repo) =>
              moving((options) => repo.importHelia({ ...options, blocks, datastore })).catch(asDamage),
            'alone',
          )
        else if (datastore !== undefined) throw new Failure('--helia-datastore needs --helia-blocks.')
        else await repo.migrate(options)
        await output.result({ path: repo.path }, `${repo.path} is ready.`)
        if (blocks !== undefined && datastore === undefined)
          output.note('Without --helia-datastore nothing was pinned, so gc would remove it all.')
      },
    )

  define(
    program,
    'convert',
    'Move a repo from pebble or badger to flatfs and LevelDB, pack, unpack or reshard its blocks, or copy it. After an interruption, run it again.',
    'stowage convert',
    'stowage convert --shard next-to-last/3',
    'stowage convert --blocks levelds',
    'stowage convert --blocks pack',
    'stowage convert --blocks flatfs',
    'stowage convert --copy-to /mnt/other/ipfs',
  )
    .option('--shard <function>', 'next-to-last/N, prefix/N or suffix/N')
    .addOption(
      new Option('--blocks <store>', 'where the blocks are to be; Kubo cannot open pack').choices([
        'flatfs',
        'levelds',
        'pack',
      ]),
    )
    .option(
      '--accept-loss',
      'finish a move between flatfs and pack that has lost blocks since it was interrupted',
    )
    .addOption(
      new Option('--copy-to <path>', 'make a new repo there, and leave this one').conflicts([
        'shard',
        'acceptLoss',
      ]),
    )
    .action(
      async ({
        shard,
        blocks,
        copyTo,
        acceptLoss,
      }: {
        shard?: string
        blocks?: 'flatfs' | 'levelds' | 'pack'
        copyTo?: string
        acceptLoss?: boolean
      }) => {
        const repo = session.repo()
        const target = copyTo === undefined ? repo : new Repo(copyTo)
        let left: Left | undefined
        if (target !== repo) {
          if (blocks === 'levelds') throw new Failure('With --copy-to, --blocks is flatfs or pack.')
          await moving((options) => repo.copyTo(target, { ...options, blocks }))
        } else {
          const wanted = { blocks, acceptLoss, shard: shard?.replace(/^(?!\/)/, '/repo/flatfs/shard/v1/') }
          const before = await specOf(repo)
          left = leftBehind(repo, before)
          await moving((options) => repo.convert({ ...options, ...wanted })).catch((error) => {
            if (signal.aborted)
              output.note(
                'Stopped. Nothing is lost, but the repo may not open until you run this command again.',
              )
            throw error
          })
          if ((shard ?? blocks) === undefined && isDeepStrictEqual(await specOf(repo), before))
            throw new Failure(
              'This repo has no pebble or badger to move from, or has been converted already. Say what to do: --shard, --blocks or --copy-to.',
            )
        }
        await output.result(
          { path: target.path, ...left },
          ...(left
            ? [`Moved the ${left.moved.join(' and the ')}. Removed ${left.removed.join(' and ')}.`]
            : []),
          `${target.path} is ready.`,
        )
        if (await isPacked(target))
          output.note(
            'Its blocks are packed, so Kubo cannot open it. stowage convert --blocks flatfs unpacks them.',
          )
        if (left?.moved.includes('blocks') === false && (shard ?? blocks) === undefined)
          output.note('The blocks have stayed where they were, unread. stowage verify checks them.')
      },
    )
}

type Left = { moved: string[]; removed: string[] }

/** What a conversion is going to move out of pebble or badger, and the folders that then go. */
function leftBehind(repo: Repo, spec: Spec): Left | undefined {
  const stores = storesOf(spec)
  const old = stores.filter(({ type }) => type === 'pebbleds' || type === 'badgerds')
  if (old.length === 0) return undefined
  const stays = (at: string): boolean => stores.some((one) => one.mountpoint === at && !old.includes(one))
  const dropsKeystore = !stays('/') && existsSync(join(repo.path, 'provider-keystore'))
  return {
    moved: [...(stays('/blocks') ? [] : ['blocks']), ...(stays('/') ? [] : ['datastore'])],
    removed: [...old.map(({ path }) => String(path)), ...(dropsKeystore ? ['provider-keystore'] : [])],
  }
}

/** An import lists all its failures in one error, whose cause tells whether damage is among them. */
function asDamage(error: Error): never {
  const isDamage = hasCode(error.cause, 'ERR_DAMAGED_BLOCK', 'ERR_BROKEN_DAG')
  throw isDamage ? new Failure(commandMessage(error), EXIT.damaged) : error
}
