import { cpSync, readdirSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fill } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { LevelDatastore } from '../src/index.js'
import { opened } from './stores.js'

/** Of an open store, this is what killing its process would leave. */
export function copyOf(folder) {
  const copy = tempFolder()
  cpSync(folder, copy, { recursive: true, filter: (path) => !path.endsWith('LOCK') })
  return copy
}

export const fileLike = (folder, pattern) =>
  join(
    folder,
    readdirSync(folder).find((name) => pattern.test(name)),
  )
export const change = (file, edit) => writeFileSync(file, edit(readFileSync(file)))

export async function closedWith(keys) {
  const path = tempFolder()
  await (await fill(await opened(new LevelDatastore(path)), ...keys)).close()
  return path
}

export const FILES = { CURRENT: /^CURRENT$/, manifest: /^MANIFEST/, table: /\.ldb$/, log: /\.log$/ }
export const HARMS = {
  missing: (file) => rmSync(file),
  emptied: (file) => truncateSync(file, 0),
  halved: (file) => truncateSync(file, statSync(file).size >> 1),
  zeroed: (file) => change(file, (data) => data.fill(0)),
  'zeroed in the middle': (file) => change(file, (data) => data.fill(0, data.length >> 2, data.length >> 1)),
}
