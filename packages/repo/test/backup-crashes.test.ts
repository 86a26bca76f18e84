import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { isDeepStrictEqual } from 'node:util'
import { describe, expect, it } from 'vitest'
import { hashesOf, pinned, tree } from '../../../testing/dags.js'
import { bytes, errorOf, key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { runScript } from '../../../testing/processes.js'
import { replaceDisk, runOnDisk } from '../../../testing/seam.js'
import { fingerprint, restore, SimulatedDisk } from '../../../testing/simulated-disk.js'
import { describeOnSmallDisk } from '../../../testing/small-disk.js'
import { thinned, upTo } from '../../../testing/sweeps.js'
import { Repo } from '../src/index.js'
import { momentOf, newFolder, restored } from './backups.js'
import { BLOCK_KINDS, opened } from './repos.js'

const SWEEP = { timeout: 600_000 }

/** Unless `isFirst`, the repo has a backup. Since then it has changed in every part. */
async function changedRepo(blocks, isFirst) {
  const [repo, path] = [await opened({}, { blocks }), newFolder()]
  await pinned(repo, tree('old', 1))
  await repo.keys.put(key('/a'), bytes('old'))
  await repo.root.put(key('/gone'), bytes('old'))
  const old = isFirst ? undefined : await momentOf(repo)
  if (!isFirst) await repo.backup(path)
  await repo.pins.rm(tree('old', 1).cid)
  const dag = await pinned(repo, tree('new', 1))
  await repo.keys.put(key('/a'), bytes('new'))
  await repo.root.delete(key('/gone'))
  await repo.config.set('Custom', 'new')
  const now = await momentOf(repo)

  /** Resolves to the moment that a folder opens at, after seeing that another backup completes it. */
  async function outcomeIn(folder) {
    const copy = newFolder()
    if (existsSync(folder)) cpSync(folder, copy, { recursive: true })
    const { moment } = await restored(copy).catch((error) => {
      if (!isFirst || error.code !== 'ERR_REPO_NOT_INITIALIZED') throw error
      return {}
    })
    expect([old, now]).toContainEqual(moment)
    await repo.backup(folder)
    expect(await restored(folder)).toEqual({ moment: now, blocks: hashesOf(dag.blocks) })
    expect(readdirSync(folder).filter((name) => name.startsWith('.stowage-next'))).toEqual([])
    return isDeepStrictEqual(moment, now) ? 'new' : 'old'
  }
  return { repo, path, outcomeIn }
}

/** Kills a backup after so many of its changes to the disk. Resolves to whether it got through. */
function backUpUntil(steps, repo, folder, isStep = '({ op }) => /^(write|rename|remove|unlink)/.test(op)') {
  const script = `
    import { threadedDisk } from '@stowage/disk/internal'
    import { Repo } from '@stowage/repo'
    let left = ${steps}
    const run = threadedDisk.run.bind(threadedDisk)
    threadedDisk.run = async (calls) => {
      const outcomes = await run(calls)
      if (calls.some(${isStep}) && left-- === 0) process.kill(process.pid, 'SIGKILL')
      return outcomes
    }
    await new Repo(process.argv[1]).backup(process.argv[2])`
  return runScript(script, repo.path, folder).then(
    () => true,
    (error) => (error.signal === 'SIGKILL' ? false : Promise.reject(error)),
  )
}

/** A simulated disk that learns of LevelDB's files, which do not pass the seam, when they are flushed through it. */
function diskAt(root) {
  let isTold = false
  const disk = new SimulatedDisk(root, (calls) => (isTold ? [true] : runOnDisk(calls)))
  let turn = Promise.resolve()
  const run = async (calls) => {
    const [{ op, path } = {}] = calls
    if (op === 'flushFile' && dirname(path).endsWith('next/datastore')) {
      isTold = true
      await disk.run([{ op: 'write', path, bytes: readFileSync(path), flush: false }])
      isTold = false
    }
    return await (path?.startsWith(root) ? disk.run(calls) : runOnDisk(calls))
  }
  return { disk, run: (calls) => (turn = turn.then(() => run(calls))) }
}

describe.each(BLOCK_KINDS.flatMap((blocks) => ['first', 'later'].map((which) => [which, blocks])))(
  'a %s backup to %s is the old one or the new one, and can be completed',
  (which, blocks) => {
    it('after a kill at any step', SWEEP, async () => {
      const { repo, path, outcomeIn } = await changedRepo(blocks, which === 'first')
      const outcomes = new Set()
      for (const steps of thinned(upTo(1000), 9)) {
        const folder = newFolder()
        if (existsSync(path)) cpSync(path, folder, { recursive: true })
        const isDone = await backUpUntil(steps, repo, folder)
        outcomes.add(await outcomeIn(folder))
        if (isDone) break
      }
      expect([...outcomes]).toEqual(['old', 'new'])
    })

    it('after a power cut at any step', SWEEP, async () => {
      const { repo, path, outcomeIn } = await changedRepo(blocks, which === 'first')
      const { disk, run } = diskAt(dirname(path))
      const images = new Map()
      // Crashes that differ only in these files count as one.
      const isIgnored = ([path]) =>
        /repo\.lock|diskUsage|_README|temp($|\/)|\.stowage-backup\/(next|scratch)/.test(path)
      disk.onStep = () => {
        for (const image of Object.values(disk.fates).map((fate) => disk.image(fate)))
          images.set(fingerprint(image.filter((entry) => !isIgnored(entry))), image)
      }
      const restoreDisk = replaceDisk(run)
      await repo.backup(path).finally(restoreDisk)
      const outcomeOf = (image) => outcomeIn(join(restore(image, tempFolder()), 'backup'))
      for (const image of thinned([...images.values()], 10)) await outcomeOf(image)
      expect(images.size).toBeGreaterThan(20)
      expect(await outcomeOf(disk.image(disk.fates['nothing kept']))).toBe('new')
    })
  },
)

it('a first backup that was killed is no repo, and the next call copies only the rest', async () => {
  const [repo, path] = [await opened(), newFolder()]
  await pinned(repo, tree('kept', 50))
  await backUpUntil(0, repo, path, "({ path }) => path.endsWith('record/blocks')")
  for (const call of [
    () => new Repo(path).open(),
    () => new Repo(path, { readOnly: true }).open(),
    () => new Repo(path, { shared: true }).open(),
    () => new Repo(path).copyTo(new Repo(newFolder())),
  ])
    expect(await errorOf(call())).toMatchObject({
      code: 'ERR_REPO_NOT_INITIALIZED',
      message: expect.stringMatching(/is an unfinished backup\. [^.]* make it again to finish it\.$/),
    })
  expect((await errorOf(new Repo(path).init())).message).toMatch(/middle of a backup/)
  await pinned(repo, tree('more'))
  expect(await repo.backup(path)).toMatchObject({ blocks: 57, copiedBlocks: 5 })
})

it('init makes no repo of a backup that was killed as soon as it had claimed its folder', async () => {
  const [repo, path] = [await opened(), newFolder()]
  await backUpUntil(0, repo, path, "({ op, path }) => op === 'write' && path.includes('source.json')")
  expect((await errorOf(new Repo(path).init())).message).toMatch(/is an unfinished backup/)
})

it('a backup that was killed in its switch is not read until an opening for writing has finished that', async () => {
  const { repo, path } = await changedRepo('flatfs', false)
  await backUpUntil(
    0,
    repo,
    path,
    "({ op, path }) => op === 'removeTree' && path.endsWith('backup/datastore')",
  )
  expect((await errorOf(restored(path, { readOnly: true }))).message).toMatch(/open it once without readOnly/)
  expect((await restored(path)).moment).toEqual(await momentOf(repo))
})

describeOnSmallDisk('a backup on a full disk', (scenario) => {
  it.each(BLOCK_KINDS)('leaves the last one whole, wherever the room ends, with %s', SWEEP, (blocks) =>
    scenario(
      `
      const { Repo } = await import('@stowage/repo')
      const [repo, path] = [new Repo(elsewhere + '/repo'), disk + '/backup']
      await repo.init({}, { blocks: '${blocks}' })
      await repo.open()
      async function move() {
        const { cid, bytes } = block(40_000)
        await repo.blocks.put(cid, bytes)
        return String((await repo.tags.set('file', cid)).cid)
      }
      async function tagInBackup() {
        const copy = new Repo(elsewhere + '/copy')
        fs.rmSync(copy.path, { recursive: true, force: true })
        fs.cpSync(path, copy.path, { recursive: true })
        await copy.open()
        assert.deepEqual(await all(copy.verify()), [])
        return String((await copy.tags.get('file').finally(() => copy.close())).cid)
      }
      let [last, failures] = [await move(), 0]
      await repo.backup(path)
      for (let room = 0, hasFailed = true; hasFailed; room += room < 160_000 ? ${process.env.CI ? 4096 : 20480} : room) {
        const now = await move()
        const free = fillDisk(room)
        hasFailed = await repo.backup(path).then(
          () => false,
          (error) => assert.match(error.message, /space/i) ?? true,
        )
        failures += hasFailed
        assert.ok((hasFailed ? [last, now] : [now]).includes(await tagInBackup()))
        free()
        assert.equal((await repo.backup(path)).blocks, 1)
        last = now
      }
      assert.ok(failures > 3)
      await repo.close()`,
      '64m',
    ),
  )
})
