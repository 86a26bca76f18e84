import { chmodSync, lchownSync, lstatSync } from 'node:fs'
import { join } from 'node:path'
import { describe } from 'vitest'
import { pathsIn, tempFolder } from './folders.js'

export const NOBODY = { uid: 65534, gid: 65534 }

/** A suite that acts as two users, which only root can. */
export function describeAsRoot(name, body) {
  if (process.geteuid?.() === 0) return describe(name, body)
  const message = `${name} is skipped: it has to be run by root.`
  console.warn(message)
  return describe.skip(message, body)
}

export function giveToNobody(folder) {
  for (const path of ['', ...pathsIn(folder)]) lchownSync(join(folder, path), NOBODY.uid, NOBODY.gid)
  return folder
}

/** A temporary folder of root's that every user can enter. */
export function openFolder() {
  const folder = tempFolder()
  chmodSync(folder, 0o755)
  return folder
}

/** The files and folders that have root as their user or group. The folder itself is `''`. */
export function rootsIn(folder) {
  return ['', ...pathsIn(folder)].filter((path) => {
    const stats = lstatSync(join(folder, path), { throwIfNoEntry: false })
    return stats !== undefined && !stats.isSymbolicLink() && (stats.uid === 0 || stats.gid === 0)
  })
}
