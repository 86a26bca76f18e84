// Usage: node lock-contenders.js FOLDER file|directory
// Three threads each take and free the folder's lock 20 times. It fails if a holder meets another, and prints the turns.
import { once } from 'node:events'
import { mkdirSync, rmdirSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { isMainThread, parentPort, Worker } from 'node:worker_threads'
import { createFsLock, fsLock } from '../dist/lock/fs-lock.js'

const [folder, kind] = process.argv.slice(2)

if (isMainThread) {
  const threads = [1, 2, 3].map(() => new Worker(new URL(import.meta.url), { argv: [folder, kind] }))
  console.log(JSON.stringify((await Promise.all(threads.map((thread) => once(thread, 'message')))).flat()))
} else {
  const lock = kind === 'file' ? fsLock : createFsLock(async () => undefined)
  const occupied = join(folder, 'occupied')
  let turns = 0
  while (turns < 20) {
    const held = await lock
      .lock(folder)
      .catch((error) => (error.code === 'ERR_LOCK_EXISTS' ? undefined : Promise.reject(error)))
    if (held === undefined) continue
    mkdirSync(occupied)
    await sleep(1)
    rmdirSync(occupied)
    await held.close()
    turns++
    // Lets the others have a turn.
    await sleep(turns % 4)
  }
  parentPort.postMessage(turns)
}
