// What root makes is root's, and in another user's repo it would shut that user out. A library cannot change the
// process's user, and LevelDB makes its files itself, so they are given to the owner after they are made.
import { realpath, stat } from 'node:fs/promises'
import { resolve } from 'node:path'
import { setImmediate, setTimeout as sleep } from 'node:timers/promises'
import { readConfig } from '../config/config-file.js'
import type { RootFiles } from '../files/root-files.js'
import { leavesOf, specOf } from '../stores/store-spec.js'
import { OwnerWalk, type Steps } from './walk.js'

/** Files get their times from a clock that can lag by this many milliseconds. */
const CLOCK_TICK = 12
const MIN_INTERVAL = 1000
/** A repo with very many shard folders is gone through less often, so that this takes 2% of the time at most. */
const INTERVAL_PER_WORK = 50
const STEPS_AT_ONCE = 1000

/**
 * If root has taken another user's repo, gives that user what earlier runs have left, and goes on with what this one
 * makes. Resolves to the last step, which is to be run once the stores are closed, while `files` can still be read.
 */
export async function startHandingBack(files: RootFiles): Promise<(() => Promise<void>) | undefined> {
  if (process.geteuid?.() !== 0) return undefined
  // A repo whose stores are all the caller's needs no folder that root can reach.
  const owner = await stat(files.repoPath).catch(() => undefined)
  if (owner === undefined || owner.uid === 0 || !owner.isDirectory()) return undefined

  const since = Date.now()
  const repo = await realpath(files.repoPath)
  const walk = new OwnerWalk(repo, owner, since, warnOnce(files.repoPath, owner.uid))
  await Promise.all([addStores(walk, files), sleep(CLOCK_TICK)])
  await runYielding(walk.pass(walk.unclosedSince()))

  // A kill gives no notice, so all that is quick to find is given back as the work goes on.
  const repeat = (): void => {
    const start = performance.now()
    runAtOnce(walk.pass(Infinity))
    timer = setTimeout(
      repeat,
      Math.max(MIN_INTERVAL, INTERVAL_PER_WORK * (performance.now() - start)),
    ).unref()
  }
  let timer = setTimeout(repeat, MIN_INTERVAL).unref()

  // New blocks can take long to find, and matter least.
  function* finish(): Steps {
    yield* walk.pass(Infinity)
    yield* walk.pass(since)
  }
  const onExit = (): void => runAtOnce(finish())
  process.once('exit', onExit)

  return async () => {
    clearTimeout(timer)
    await addStores(walk, files)
    await runYielding(finish())
    process.off('exit', onExit)
  }
}

/** A config that is missing or wrong has opened no store, and whoever needs it reports that. */
async function addStores(walk: OwnerWalk, files: RootFiles): Promise<void> {
  const path = files.pathOf('config')
  const leaves = await readConfig(files)
    .then(({ config }) => [...leavesOf(specOf(config, path), path).values()])
    .catch(() => [])
  for (const leaf of leaves) if ('path' in leaf) walk.stores.add(resolve(files.repoPath, leaf.path))
}

/** No error, since root may be the only one who uses the repo, as in a container without the right to `chown`. */
function warnOnce(repo: string, uid: number): (reason: string) => void {
  let warned = false
  return (reason) => {
    if (warned) return
    warned = true
    process.emitWarning(
      `Repo ${repo} belongs to user ${uid}, who cannot be given all that root makes in it: ${reason}. ` +
        `Give root's files to that user with chown, and work as that user (sudo -u '#${uid}').`,
      { code: 'STOWAGE_ROOT_FILES' },
    )
  }
}

function runAtOnce(steps: Steps): void {
  while (!steps.next().done);
}

async function runYielding(steps: Steps): Promise<void> {
  for (let count = 1; !steps.next().done; count++) if (count % STEPS_AT_ONCE === 0) await setImmediate()
}
