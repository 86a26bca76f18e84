import type { Listing } from '@stowage/disk/internal'
import { type Folder, inFolder } from './folder.js'

const MAX_FOLDERS_AT_ONCE = 32
const TARGET_NAMES_AT_ONCE = 1024

type Found = Array<Listing & { path: string }>

/**
 * Lists a store's folder and the subfolders that `enters` picks, several small ones at a time. The next few
 * are listed while the caller works on these.
 */
export async function* walk(root: Folder, enters: (folder: string) => boolean): AsyncGenerator<Found> {
  const due: string[] = []
  let atOnce = 1
  let next: Promise<Found> | undefined = list(root, [''])
  try {
    while (next !== undefined) {
      const found: Found = await next
      let names = 0
      for (const { path, files, folders } of found) {
        names += files.length + folders.length
        for (const name of folders) if (enters(inFolder(path, name))) due.push(inFolder(path, name))
      }
      atOnce = Math.min(
        MAX_FOLDERS_AT_ONCE,
        atOnce * 4,
        Math.ceil((TARGET_NAMES_AT_ONCE * found.length) / (names + 1)),
      )
      next = due.length === 0 ? undefined : list(root, due.splice(-atOnce))
      // A failure is thrown when its turn comes.
      next?.catch(() => {})
      yield found
    }
  } finally {
    await Promise.allSettled([next])
  }
}

async function list(root: Folder, paths: string[]): Promise<Found> {
  const outcomes = await root.runInside(paths.map((path) => ({ op: 'list', path: root.at(path) }) as const))
  return paths.map((path, at) => {
    const outcome = outcomes[at]
    if (outcome instanceof Error) throw outcome
    return { path, files: [], folders: [], ...outcome }
  })
}
