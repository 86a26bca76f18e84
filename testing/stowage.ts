import { execFile } from 'node:child_process'
import { join } from 'node:path'
import { PROJECT } from './folders.js'
import { start } from './processes.js'

export const STOWAGE = join(PROJECT, 'packages/cli/bin/stowage.js')

/** Runs the command, never on the user's own repo. `stdout` is bytes. It rejects if the command fails, unless `mayFail`. */
export function stowage(args, { input = '', env, cwd, mayFail = false } = {}) {
  const { NODE_COMPILE_CACHE } = process.env
  const options = {
    cwd,
    env: { HOME: '/nonexistent', NODE_COMPILE_CACHE, ...env },
    encoding: 'buffer',
    maxBuffer: Infinity,
  }
  return new Promise((resolve, reject) => {
    const child = execFile(process.execPath, [STOWAGE, ...args], options, (error, stdout, stderr) => {
      if (error && !mayFail) reject(error)
      else resolve({ code: error?.code ?? 0, stdout, stderr: String(stderr) })
    })
    child.stdin.on('error', () => {}).end(input)
  })
}

/** Runs `stowage gateway` on a free port of loopback, until the running test ends. */
export async function startGateway(repo, ...flags) {
  const args = [STOWAGE, '--repo', repo, 'gateway', '--listen=0', '--json', ...flags]
  const server = start(process.execPath, args, { env: {}, stdio: 'pipe' })
  const remarks = []
  server.child.stderr.on('data', (line) => remarks.push(String(line)))
  return { ...server, remarks, url: JSON.parse(await server.nextLine()).url }
}
