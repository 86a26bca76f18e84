import { createHash } from 'node:crypto'
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { all, key } from './data.js'
import { tempFolder } from './folders.js'
import { runScript } from './processes.js'
import { thinned, upTo } from './sweeps.js'

const MAX_STEPS = 1000

/** The steps, out of `count`, after which this run kills a process. */
export const killPoints = (count) => thinned(upTo(count), 3)

/** All that a closed repo holds, in a form that does not depend on its stores. */
export async function contentsOf(repo) {
  const digest = (bytes) => createHash('sha1').update(bytes).digest('hex')
  const pairsOf = async (store, query) =>
    (await all(store.query(query))).map(({ key, value }) => `${key} ${digest(value)}`).sort()
  await repo.open()
  try {
    const blocks = await all(repo.blocks.getMany(repo.blocks.list()))
    return {
      blocks: blocks.map(({ cid, bytes }) => `${cid} ${digest(bytes)}`).sort(),
      pins: (await all(repo.pins.ls())).map((pin) => JSON.stringify(pin)).sort(),
      datastore: await pairsOf(repo.datastore, {
        filters: [({ key }) => !/^\/(blocks|pins|stowage)\//.test(key)],
      }),
      keys: await pairsOf(repo.keys, {}),
      keystore: await all(repo.keystore.list()),
      swarmKey: await repo.root.has(key('/swarm.key')),
      identity: await repo.config.get('Identity'),
    }
  } finally {
    await repo.close()
  }
}

/**
 * Runs a call on copies of a repo, each in a process that kills itself at the next of the `killPoints`, until
 * one gets through. A step ends with a write to any store, or a rename or removal outside one. Resolves to the
 * number of steps.
 */
export async function killAtEachStep(path, call, check) {
  async function stepsUnlessKilledAfter(steps) {
    const copy = new Repo(join(tempFolder(), 'repo'))
    cpSync(path, copy.path, { recursive: true })
    const script = `
      import { FlatfsDatastore, FsDatastore } from '@stowage/datastore-flatfs'
      import { LevelDatastore } from '@stowage/datastore-level'
      import { PackDatastore } from '@stowage/datastore-pack'
      import { threadedDisk } from '@stowage/disk/internal'
      import { Repo } from '@stowage/repo'
      let left = ${steps}
      const stores = [FlatfsDatastore, FsDatastore, LevelDatastore, PackDatastore].map(({ prototype }) => [prototype, '_write'])
      const isMove = ([{ op, path }]) =>
        op === 'unlink' ? /(holder|partial-copy)$/.test(path) : /^(rename|removeTree)$/.test(op) && !path.includes('temp/')
      for (const [owner, name, isStep = () => true] of [...stores, [threadedDisk, 'run', isMove]]) {
        const real = owner[name]
        owner[name] = async function (...args) {
          const result = await real.apply(this, args)
          if (isStep(...args) && left-- === 0) process.kill(process.pid, 'SIGKILL')
          return result
        }
      }
      const repo = new Repo(process.argv[1])
      await ${call}
      console.log(${steps} - left)`
    const taken = await runScript(script, copy.path).then(
      ({ stdout }) => Number(stdout),
      (error) => (error.signal === 'SIGKILL' ? undefined : Promise.reject(error)),
    )
    await check(copy)
    return taken
  }

  for (const point of killPoints(MAX_STEPS)) {
    const steps = await stepsUnlessKilledAfter(point)
    if (steps !== undefined) return steps
  }
  throw new Error(`${call} takes more than ${MAX_STEPS} steps.`)
}
