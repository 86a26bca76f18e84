import { createHash } from 'node:crypto'
import { lstatSync, mkdtempSync, readFileSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, onTestFinished } from 'vitest'
import { pathsIn } from './file-tree.js'

export { PROJECT } from '../scripts/project.js'
export * from './file-tree.js'

function folderUntil(end, parent) {
  const path = realpathSync(mkdtempSync(join(parent, 'stowage-test-')))
  end(() => rmSync(path, { recursive: true, force: true }))
  return path
}

/** A new folder that is removed when the running test ends. */
export const tempFolder = (parent = tmpdir()) => folderUntil(onTestFinished, parent)

/** A new folder that is removed when the suite that is being declared ends. */
export const lastingFolder = () => folderUntil(afterAll, tmpdir())

/** Names, modes, and the files' contents and times: equal snapshots mean that nothing was changed. */
export function snapshot(folder) {
  return pathsIn(folder).map((path) => {
    const stat = lstatSync(join(folder, path))
    // Closing a LevelDB's LOCK would release this process's lock on it.
    if (!stat.isFile() || path.endsWith('LOCK')) return [path, stat.mode]
    return [
      path,
      stat.mode,
      stat.mtimeMs,
      createHash('sha256')
        .update(readFileSync(join(folder, path)))
        .digest('hex'),
    ]
  })
}
