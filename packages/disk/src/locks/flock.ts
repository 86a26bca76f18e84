import { spawn } from 'node:child_process'
import { closeSync, openSync } from 'node:fs'
import { join } from 'node:path'

const HELD_BY_ANOTHER = 1

/**
 * Takes the lock that Go's LevelDB takes, and returns the way to free it, or `undefined` if someone has it.
 *
 * Go locks the file LOCK with `flock` and C++ with `fcntl`, and on Linux the two do not see each other.
 * Free it only after the database has closed: closing the descriptor also releases the `fcntl` lock.
 */
export const takeGoLock = (folder: string): Promise<(() => void) | undefined> =>
  takeFlock(join(folder, 'LOCK'), 'a')

/**
 * Opens a file or folder with `flags` and takes its `flock`. Returns the way to free it, or `undefined` if someone has it.
 *
 * Node has no `flock`, but such a lock belongs to the open file, so the program of that name can take it on a
 * descriptor of ours and exit. Where that program is missing, and on any system but Linux, nothing is locked.
 */
export async function takeFlock(path: string, flags: string): Promise<(() => void) | undefined> {
  if (process.platform !== 'linux') return () => {}
  const fd = openSync(path, flags, 0o644)
  const status = await new Promise<number>((resolve, reject) => {
    spawn('flock', ['-n', '3'], { stdio: ['ignore', 'ignore', 'ignore', fd] })
      .on('exit', (code, signal) => {
        if (code === 0 || code === HELD_BY_ANOTHER) resolve(code)
        else reject(new Error(`the program flock, which locks it, ended with ${signal ?? `code ${code}`}`))
      })
      .on('error', reject)
  }).catch((error: NodeJS.ErrnoException) => {
    if (error.code === 'ENOENT' || error.code === 'ERR_ACCESS_DENIED') return null
    closeSync(fd)
    throw error
  })
  if (status === HELD_BY_ANOTHER) return void closeSync(fd)
  let isOpen = true
  // A second call must not close the descriptor's number again: by then it may be another file's.
  return () => {
    if (isOpen) closeSync(fd)
    isOpen = false
  }
}
