import { statfs } from 'node:fs/promises'
import { formatBytes } from '@stowage/datastore-core/internal'
import type { Repo } from '@stowage/repo'
import type { Command } from 'commander'
import { bar } from '../output.js'
import { define, plural, type Session } from '../session.js'
import { spaceOf } from '../space.js'
import { collect } from './upkeep.js'

const BAR_WIDTH = 24

export function statCommand(program: Command, session: Session): void {
  const print = async (repo: Repo, garbage?: { blocks: number; bytes: number }): Promise<void> => {
    const stat = await spaceOf(repo, { signal: session.signal })
    const { repoSize, storageMax, numObjects, datastoreSize, blocksInDatastore: isShared } = stat
    const { bavail, bsize } = await statfs(repo.path)
    const figures = { ...stat, diskFree: bavail * bsize, garbage }

    const whole = storageMax === Infinity ? repoSize : storageMax
    const row = (name: string, bytes: number, remark = ''): string =>
      `${name.padEnd(11)}${formatBytes(bytes).padStart(8)}  ${bar(bytes / whole || 0, BAR_WIDTH)}  ${remark}`.trimEnd()
    const limit =
      storageMax === Infinity
        ? 'no limit is set'
        : `${Math.round((100 * repoSize) / storageMax)}% of ${formatBytes(storageMax)}${repoSize > storageMax ? ', OVER THE LIMIT' : ''}`
    await session.output.result(
      figures,
      `Repo ${stat.repoPath}, version ${stat.version}${stat.estimated ? ' (the figures are estimates)' : ''}`,
      '',
      isShared
        ? row('Datastore', repoSize, `${plural(numObjects, 'block')}, with the pins and records`)
        : row('Blocks', figures.blocksSize, plural(numObjects, 'block')),
      ...(garbage
        ? [
            row(
              '  garbage',
              garbage.bytes,
              `${plural(garbage.blocks, 'block')} that gc would remove${isShared ? ', before any compression' : ''}`,
            ),
          ]
        : []),
      ...(isShared ? [] : [row('Datastore', datastoreSize, 'pins and records')]),
      row('Total', repoSize, limit),
      '',
      `The disk has ${formatBytes(figures.diskFree)} free.`,
    )
  }

  define(
    program,
    'stat',
    "Show where the space goes, against the repo's limit.",
    'stowage stat',
    'stowage stat --garbage',
  )
    .option('-H, --human', 'print sizes with units (the default)')
    .option('--garbage', 'also find how much gc would remove, which reads all pins')
    .action(({ garbage }: { garbage?: boolean }) =>
      session.reading(async (repo) =>
        print(repo, garbage ? await collect(session, repo, { dryRun: true }) : undefined),
      ),
    )
}
