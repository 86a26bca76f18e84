import { readFileSync, writeFileSync } from 'node:fs'
import { ipfs } from '../command.js'
import { garbageIn } from '../dags.js'

const offline = ({ folder }, ...args) => ipfs(folder, '--offline', ...args)

/** Less the time that Kubo takes to start and stop, once it has run before. */
export async function gc(work) {
  const idle = async () => (await offline(work, 'pin', 'ls', '--type=direct')).seconds
  const overhead = Math.min(await idle(), await idle())
  const { lines, seconds } = await offline(work, 'repo', 'gc', '--quiet')
  if (lines !== garbageIn(work)) throw new Error(`Kubo removed ${lines} blocks, not ${garbageIn(work)}.`)
  return { count: lines, seconds: Math.max(seconds - overhead, 0.001) }
}

/** Each store flushes, as ours does. Kubo flushes pebble when an add ends, and has no setting for more. */
export async function init({ folder, profile }) {
  await ipfs(folder, 'init', '--profile', `test,${profile}`)
  const config = readFileSync(`${folder}/config`, 'utf8')
  writeFileSync(`${folder}/config`, config.replace(/"(sync|syncWrites)": false/g, '"$1": true'))
  return {}
}

export async function addByCommand(work) {
  return { count: work.count, seconds: (await offline(work, 'add', '-rQ', work.input)).seconds }
}
