import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { KUBO } from '../interop/programs.js'

const STOWAGE = join(import.meta.dirname, '../packages/cli/bin/stowage.js')
const TELL_MEMORY = `data:text/javascript,import{writeSync}from'node:fs';process.on('exit',()=>writeSync(3,String(process.resourceUsage().maxRSS)))`

/** Starts Kubo on a repo. It contacts no other machine: a daemon has the test profile, and is offline too. */
export function startKubo(folder, args, stdin = 'ignore') {
  const env = { IPFS_PATH: folder, IPFS_TELEMETRY: 'off', HOME: folder }
  return spawn(KUBO, args, { env, stdio: [stdin, 'pipe', 'inherit'] })
}

export function startStowage(folder, args) {
  const stdio = ['ignore', 'pipe', 'inherit', 'pipe']
  return spawn(process.execPath, ['--import', TELL_MEMORY, STOWAGE, '--repo', folder, ...args], { stdio })
}

/** Waits for a command that has just been started, and counts the lines that it prints. */
export async function finished(child) {
  const start = performance.now()
  let lines = 0
  child.stdout.on('data', (bytes) => {
    for (let at = bytes.indexOf(10); at >= 0; at = bytes.indexOf(10, at + 1)) lines++
  })
  const [kibibytes, [code]] = await Promise.all([
    child.stdio[3] && text(child.stdio[3]),
    once(child, 'close'),
  ])
  if (code !== 0) throw new Error(`${child.spawnargs.join(' ')} ended with ${code}.`)
  return { lines, seconds: (performance.now() - start) / 1000, memory: kibibytes / 1024 }
}

export const ipfs = (folder, ...args) => finished(startKubo(folder, args))

export async function withDaemon(folder, work) {
  await ipfs(folder, 'config', 'profile', 'apply', 'test')
  const daemon = startKubo(folder, ['daemon', '--offline'])
  const closed = once(daemon, 'close')
  try {
    await new Promise((resolve, reject) => {
      daemon.stdout.on('data', (bytes) => String(bytes).includes('Daemon is ready') && resolve())
      closed.then(() => reject(new Error('The daemon did not start.')))
    })
    return await work()
  } finally {
    daemon.kill()
    await closed
  }
}
