import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'

const STOWAGE = join(import.meta.dirname, '../packages/cli/bin/stowage.js')

/**
 * Runs a server of the stowage command in a folder, for as long as some work takes. The work gets what it announces, and
 * its process.
 */
export async function withServer(command, config, cwd, work, program = STOWAGE) {
  writeFileSync(join(cwd, 'config'), config)
  const args = [program, ...command, '--json', '--config=config']
  const server = spawn(process.execPath, args, { cwd, env: {}, stdio: ['ignore', 'pipe', 'inherit'] })
  const exited = once(server, 'exit')
  try {
    return await work(JSON.parse(await Promise.race([once(server.stdout, 'data'), exited])), server)
  } finally {
    server.kill()
    await exited
  }
}
