import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'

const MAX_LIFETIME = 900

/** Runs a script, and kills it at a random moment after its first output. */
export async function writeUntilKilled(script, args, random) {
  // Short lives are the likelier ones, since they end in the middle of init, open or a recovery.
  const lifetime = random() ** 2 * MAX_LIFETIME
  const writer = spawn(process.execPath, [script, ...args], {
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  const exited = once(writer, 'exit')
  await Promise.race([exited, once(writer.stdout, 'data').then(() => sleep(lifetime))])
  writer.kill('SIGKILL')
  const [code, signal] = await exited
  if (signal !== 'SIGKILL') throw new Error(`the writer ended by itself, with ${signal ?? `code ${code}`}`)
}
