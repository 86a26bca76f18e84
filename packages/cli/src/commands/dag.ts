import type { Readable } from 'node:stream'
import { formatBytes, hasCode } from '@stowage/datastore-core/internal'
import { type Command, Option } from 'commander'
import { EXIT, Failure } from '../failures.js'
import { openInput } from '../input.js'
import { commandMessage } from '../remedies.js'
import { define, plural, type Session } from '../session.js'
import { tellingUnchecked } from '../unchecked.js'
import { MAX_BIG_BLOCK_BYTES } from './block.js'

const FAULTS_OF_A_CAR = ['ERR_INVALID_CAR', 'ERR_DAMAGED_BLOCK', 'ERR_LIMIT_EXCEEDED', 'ERR_NOT_SUPPORTED']

export function dagCommands(program: Command, session: Session): void {
  const { output, signal } = session
  const dag = define(
    program,
    'dag',
    'Import and export CAR files, and measure DAGs.',
    'stowage dag export CID | stowage --repo ./other dag import',
  )

  define(
    dag,
    'import [files...]',
    'Store the blocks of CAR files, or of standard input, and then pin all of their roots.',
    'stowage dag import site.car',
  )
    .option('--pin-roots', 'pin the roots (the default)')
    .option('--no-pin-roots', 'pin nothing, so the DAG may be incomplete')
    .option('--stats', 'print the number of blocks and bytes')
    .option('--allow-big-block', 'take blocks of more than the 2 MiB that IPFS nodes exchange')
    .action((files: string[], flags: { pinRoots?: boolean; stats?: boolean; allowBigBlock?: boolean }) =>
      session.changing(async (_, fs) => {
        const { pinRoots: pin = true } = flags
        let size: number | undefined
        let reading: string | undefined
        async function* cars(): AsyncGenerator<Readable> {
          for (const file of files.length > 0 ? files : ['-']) {
            const input = await openInput(file, signal)
            size = input.size
            reading = file === '-' ? undefined : file
            yield input.stream
            reading = undefined
          }
        }
        const results = await fs
          .importCars(cars(), {
            pin,
            signal,
            maxBlockSize: flags.allowBigBlock ? MAX_BIG_BLOCK_BYTES : undefined,
            onProgress: ({ bytes }) => output.progress(() => formatBytes(bytes), size && bytes / size),
          })
          .catch((error) => {
            if (reading !== undefined && hasCode(error, ...FAULTS_OF_A_CAR))
              throw Object.assign(new Error(`${reading}: ${commandMessage(error)}`), { code: error.code })
            if (!hasCode(error, 'ERR_BROKEN_DAG')) throw error
            throw new Failure(
              `${commandMessage(error)} To import a part of a DAG, pass --no-pin-roots.`,
              EXIT.damaged,
            )
          })
        for (const imported of results) {
          const { roots, blocks, bytes } = imported
          const lines = pin ? roots.map((root) => `Pinned root\t${output.cid(root)}\tsuccess\n`) : []
          if (flags.stats || lines.length === 0)
            lines.push(`Imported ${plural(blocks, 'block')} (${bytes} bytes)\n`)
          await (output.json ? output.result(imported) : output.write(lines.join('')))
        }
      }),
    )

  define(
    dag,
    'stat <paths...>',
    "Count the blocks and bytes of DAGs. A block that comes twice counts once, and one in its CID or in Kubo's filestore counts for nothing.",
    'stowage dag stat CID/photos',
    'stowage dag stat OLD NEW',
  ).action((paths: string[]) =>
    session.reading(async (repo, fs) => {
      const cids = []
      for (const path of paths) cids.push((await fs.resolve(path, { signal })).cid)
      const stat = await repo.dagStat(cids, { signal })
      const row = (...cells: Array<string | number>): string =>
        cells.map((cell, at) => (at < cells.length - 1 ? String(cell).padStart(12) : cell)).join('  ')
      const isOne = cids.length === 1
      await output.result(
        stat,
        row('Blocks', 'Bytes', ...(isOne ? [] : ['Unique bytes']), 'CID'),
        ...stat.dags.map(({ blocks, bytes, uniqueBytes, cid }) =>
          row(blocks, bytes, ...(isOne ? [] : [uniqueBytes]), String(cid)),
        ),
        ...(isOne ? [] : [row(stat.blocks, stat.bytes, '', 'together')]),
      )
    }),
  )

  define(
    dag,
    'export <paths...>',
    'Print DAGs as one CAR file, with a root for each.',
    'stowage dag export CID > site.car',
    'stowage dag export --partial OLD NEW > versions.car',
  )
    .option('--partial', 'leave out the blocks that the repo lacks')
    .addOption(new Option('--local-only', "Kubo's name for --partial").implies({ partial: true }))
    .action((paths: string[], { partial }: { partial?: boolean }) =>
      session.reading(async (_, fs) => {
        if (process.stdout.isTTY)
          throw new Failure('A CAR is not text. Send it to a file: stowage dag export CID > name.car')
        let done = 0
        await tellingUnchecked(output, async (onUnchecked) => {
          for await (const bytes of fs.exportCar(paths, { partial, signal, onUnchecked })) {
            await output.write(bytes)
            done += bytes.length
            output.progress(() => formatBytes(done))
          }
        })
      }),
    )
}
