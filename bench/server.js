import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'

const STOWAGE = join(import.meta.dirname, '../packages/cli/bin/stowage.js')

/** Runs a server of the stowage command in a folder, for as long as some work takes. The work gets what it announces. */
export async function withServer(command, config, cwd, work) {
  writeFileSync(join(cwd, 'config'), config)
  const args = [STOWAGE, ...command, '--json', '--config=config']
  const server = spawn(process.execPath, args, { cwd, env: {}, stdio: ['ignore', 'pipe', 'inherit'] })
  const exited = once(server, 'exit')
  try {
    return await work(JSON.parse(await Promise.race([once(server.stdout, 'data'), exited])))
  } finally {
    server.kill()
    await exited
  }
}
