import { execFileSync } from 'node:child_process'
import { KUBO } from '../../interop/programs.js'
import { garbageIn } from '../dags.js'

function ipfs({ folder }, ...args) {
  const env = { IPFS_PATH: folder, IPFS_TELEMETRY: 'off', HOME: folder }
  const start = performance.now()
  const output = execFileSync(KUBO, ['--offline', ...args], { env, encoding: 'utf8', maxBuffer: Infinity })
  return { lines: output.split('\n').length - 1, seconds: (performance.now() - start) / 1000 }
}

/** Less the time that Kubo takes to start and stop, once it has run before. */
export function gc(work) {
  const idle = Math.min(...[1, 2].map(() => ipfs(work, 'pin', 'ls', '--type=direct').seconds))
  const { lines, seconds } = ipfs(work, 'repo', 'gc', '--quiet')
  if (lines !== garbageIn(work)) throw new Error(`Kubo removed ${lines} blocks, not ${garbageIn(work)}.`)
  return { count: lines, seconds: Math.max(seconds - idle, 0.001) }
}

/** On a repo that Stowage made, whose flatfs flushes. */
export function addByCommand(work) {
  return { count: work.count, seconds: ipfs(work, 'add', '-rQ', work.input).seconds }
}
