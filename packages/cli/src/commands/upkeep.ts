import { formatBytes } from '@stowage/datastore-core/internal'
import type { GcOptions, GcProgress, Repo } from '@stowage/repo'
import type { Command } from 'commander'
import type { CID } from 'multiformats/cid'
import { size } from '../input.js'
import { define, plural, type Session } from '../session.js'
import { spaceOf } from '../space.js'
import { storedSize } from './block.js'
import { verifyCommand } from './verify.js'

export function upkeepCommands(program: Command, session: Session): void {
  const { output } = session

  define(
    program,
    'gc',
    'Remove the blocks that no pin, tag or MFS keeps.',
    'stowage gc --dry-run',
    'stowage gc --target-size 5GB',
  )
    .option('--dry-run', 'list them, and remove nothing')
    .option('--target-size <size>', 'remove only the oldest, until the repo is this small', size)
    .option('-q, --quiet', 'print only the CIDs')
    .option('--silent', 'print nothing')
    .action(({ quiet, silent, ...options }: GcOptions & { quiet?: boolean; silent?: boolean }) =>
      session[options.dryRun ? 'reading' : 'changing'](async (repo) => {
        const { blocks, bytes } = await collect(session, repo, options, async (cid) => {
          if (!silent)
            await output.result(
              { cid },
              quiet ? String(cid) : `${options.dryRun ? 'would remove' : 'removed'} ${cid}`,
            )
        })
        if (quiet || silent) return
        const { dryRun, targetSize } = options
        output.note(
          `${dryRun ? 'Would remove' : 'Removed'} ${plural(blocks, 'block')}${bytes > 0 ? `, ${formatBytes(bytes)}` : ''}.`,
        )
        if (dryRun || targetSize === undefined) return
        const { repoSize } = await repo.stat()
        if (repoSize > targetSize)
          output.note(
            `The repo still takes ${formatBytes(repoSize)}, more than the target. Unpin something to free more.`,
          )
      }),
    )

  verifyCommand(program, session)

  define(
    program,
    'salvage',
    'Make a damaged LevelDB or packed store open again, with all that can be read of it. Data may be lost, so prefer a backup.',
    'stowage salvage',
  ).action(async () => {
    output.outlastsPipe = true
    const { backups } = await session.repo().salvage()
    await output.result(
      { backups },
      ...backups.map((backup) => `Salvaged. What was replaced is kept in ${backup}`),
      ...(backups.length === 0 ? ['No store needs a salvage. Nothing was changed.'] : []),
    )
    if (backups.length === 0)
      output.note('A salvage is for a store that does not open. stowage verify finds damaged blocks.')
    else
      output.note(
        'Run stowage verify to see what is lost. If it says that pins may be lost too, look through stowage pin ls, ' +
          'and pin again what is missing. gc then waits for stowage pin confirm.',
      )
  })
}

/** Runs a GC with a progress bar, and resolves to what it has removed or would remove. */
export async function collect(
  { output, signal }: Session,
  repo: Repo,
  options: GcOptions,
  onBlock?: (cid: CID) => Promise<void>,
): Promise<{ blocks: number; bytes: number }> {
  const before = await spaceOf(repo)
  const onProgress = ({ phase, marked, examined }: GcProgress): void =>
    output.progress(
      () => (phase === 'mark' ? 'reading pins' : 'sweeping'),
      (phase === 'mark' ? marked : examined) / before.numObjects,
    )
  const total = { blocks: 0, bytes: 0 }
  for await (const { cid } of repo.gc({ ...options, signal, onProgress })) {
    total.blocks++
    if (options.dryRun) total.bytes += (await storedSize(repo, cid)) ?? 0
    await onBlock?.(cid)
  }
  if (!options.dryRun) total.bytes = Math.max(0, before.blocksSize - (await spaceOf(repo)).blocksSize)
  return total
}
