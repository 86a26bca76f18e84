import { readlinkSync } from 'node:fs'
import { join } from 'node:path'
import { WITHOUT_NATIVE_LOCK } from './lock-holder.js'
import { startScript } from './processes.js'

const SHARER = `
  import { createHash } from 'node:crypto'
  import { createInterface } from 'node:readline'
  import { LevelDatastore } from '@stowage/datastore-level'
  import { CID, Key, Repo } from '@stowage/repo'
  import { mfs } from '@stowage/unixfs'
  import { create } from 'multiformats/hashes/digest'

  const repo = new Repo(process.argv[1], JSON.parse(process.argv[2]))
  const block = (text) => ({ bytes: Buffer.from(text), cid: CID.createV1(0x55, create(0x12, createHash('sha256').update(text).digest())) })
  const hold = async (text) => (held ??= repo.hold()) && repo.blocks.put(block(text).cid, block(text).bytes, { hold: held })
  let held

  /** Has the process signal itself just before or just after its next write to a LevelDB. */
  function signalAtWrite(moment, signal = 'SIGKILL') {
    let isDue = true
    const strike = (now) => isDue && now === moment && ((isDue = false), process.kill(process.pid, signal))
    for (const name of ['_put', '_delete', '_write']) {
      const write = LevelDatastore.prototype[name]
      LevelDatastore.prototype[name] = async function (...args) {
        strike('before')
        await write.apply(this, args)
        strike('after')
      }
    }
  }

  for await (const line of createInterface({ input: process.stdin })) {
    const outcome = await eval('(async () => ' + JSON.parse(line) + ')()').then(
      (result) => ({ result: result instanceof CID ? String(result) : result }),
      ({ code, message }) => ({ error: { code, message } }),
    )
    console.log(JSON.stringify(outcome))
  }`

/** A process with a shared `repo`, not yet open. `run` evaluates an expression there, one at a time. */
export function startSharer(path, options = {}, { hasNativeLock = true } = {}) {
  const source = (hasNativeLock ? '' : WITHOUT_NATIVE_LOCK) + SHARER
  const sharer = startScript(source, path, JSON.stringify({ shared: true, ...options }))
  return {
    ...sharer,
    pid: sharer.child.pid,
    async run(expression) {
      sharer.send(JSON.stringify(expression))
      const { result, error } = JSON.parse(await sharer.nextLine())
      if (error !== undefined) throw Object.assign(new Error(error.message), error)
      return result
    },
  }
}

export async function openedSharer(...args) {
  const sharer = startSharer(...args)
  await sharer.run('repo.open()')
  return sharer
}

export const ownerPidOf = (path) => Number(readlinkSync(join(path, 'repo.shared/owner')).split('.')[2])
