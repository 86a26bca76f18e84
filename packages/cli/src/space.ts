import { type AbortOptions, supports } from '@stowage/interface-datastore'
import type { Repo, RepoStat } from '@stowage/repo'

/** A repo's figures, with its size divided between its two stores. */
export async function spaceOf(
  repo: Repo,
  options?: AbortOptions,
): Promise<RepoStat & { blocksSize: number; datastoreSize: number }> {
  const { datastore } = repo
  const stat = await repo.stat(options)
  const measured = supports(datastore, 'diskUsage') ? await datastore.diskUsage(options) : 0
  const datastoreSize = Math.min(stat.repoSize, measured)
  return { ...stat, blocksSize: stat.repoSize - datastoreSize, datastoreSize }
}
