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

/** On a repo that Stowage made, whose flatfs flushes. */
export async function addByCommand(work) {
  return { count: work.count, seconds: (await offline(work, 'add', '-rQ', work.input)).seconds }
}
