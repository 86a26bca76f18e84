import { copyFile, link, mkdir, readdir, rename, rm, writeFile } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { explain, unlessMissing } from '@stowage/datastore-core/internal'
import { flushFile, flushFolder } from '@stowage/disk/internal'
import { OpenFailedError, OperationFailedError } from '@stowage/interface-datastore'
import { findDamage, hasAlteredRecord } from './damage.js'
import { isData, isInfoLog, SALVAGE_WORK as WORK } from './file-names.js'
import { whileClosed } from './folder-lock.js'
import { withSystemCode } from './level-messages.js'
import {
  currentManifest,
  fileNumber,
  isLog,
  isTable,
  type Manifest,
  numberOf,
  readManifest,
} from './manifest.js'
import { refuseOtherStore } from './other-stores.js'
import { isRefusedByLevelDb } from './read-mirror.js'
import { rebuild } from './rebuild.js'
import { soundWritesIn } from './sound-writes.js'

// A new database is built in a subfolder, the only place that is sure to be on the same file system. Its files are
// numbered above the old ones, so they can move in beside them, and one rename of CURRENT switches between the two.
// Until then the old database is all there, and as damaged as it was, whichever program looks at it.

const ORIGINALS = join(WORK, 'originals')

export async function salvage(given: string): Promise<{ backup: string } | undefined> {
  const path = resolve(given)
  try {
    await refuseOtherStore(path)
    if (!(await unlessMissing(readdir(path)))?.some(isData))
      throw new OpenFailedError(
        `There is no LevelDB at ${path} to salvage. Check the path, or restore a backup.`,
      )
    return await whileClosed(path, async () => {
      // An earlier salvage that was cut off may have switched already, and then these are the only originals.
      const earlier = await finish(path)
      const isDamaged =
        (await findDamage(path, Infinity)) !== undefined ||
        (await hasAlteredRecord(path)) ||
        (await isRefusedByLevelDb(path))
      if (!isDamaged) return earlier
      await replaceDatabase(path)
      return await finish(path)
    })
  } catch (error) {
    throw explain(withSystemCode(error), OperationFailedError, `salvage the LevelDB at ${path}`)
  }
}

async function replaceDatabase(path: string): Promise<void> {
  const names = (await readdir(path, { withFileTypes: true }))
    .filter((entry) => !entry.isDirectory() && (isData(entry.name) || isInfoLog(entry.name)))
    .map(({ name }) => name)
  const current = await unlessMissing(currentManifest(path))
  const manifest = current && names.includes(current) ? await readManifest(join(path, current)) : undefined
  const number =
    1 + names.reduce((most, name) => Math.max(most, Number(/\d+/.exec(name) ?? 0)), manifest?.nextFile ?? 0)
  const built = join(path, WORK, 'new')
  try {
    const sources = withWrites(names, manifest)
    await rebuild(built, () => soundWritesIn(path, sources), number)
    await keepOriginals(path, names)
  } catch (error) {
    // The disk may be full, and nothing outside this subfolder has changed.
    await rm(join(path, WORK), { recursive: true, force: true })
    throw error
  }
  // LevelDB's own repair leaves this folder too. It tells a repo that entries may be gone.
  await mkdir(join(path, 'lost'), { recursive: true })
  await moveIn(built, path, `MANIFEST-${fileNumber(number)}`)
  for (const name of names) if (name !== 'CURRENT') await rm(join(path, name))
}

/** The logs and tables, but for those known to have been replaced, which could bring back deleted keys. */
function withWrites(names: string[], manifest: Manifest | undefined): string[] {
  const live = new Set([...(manifest?.tables.values() ?? [])].map(({ number }) => number))
  return names.filter((name) =>
    isLog(name)
      ? numberOf(name) >= (manifest?.log ?? 0)
      : isTable(name) && (live.has(numberOf(name)) || !manifest?.everListed?.has(numberOf(name))),
  )
}

async function keepOriginals(path: string, names: string[]): Promise<void> {
  const partial = join(path, WORK, 'partial')
  await mkdir(partial)
  for (const name of names) {
    const [from, to] = [join(path, name), join(partial, name)]
    const copy = (): Promise<void> => copyFile(from, to).then(() => flushFile(to))
    // Nothing writes to a table again, so a link will do where the file system has links.
    await (isTable(name) ? link(from, to).catch(copy) : copy())
  }
  await flushFolder(partial)
  await rename(partial, join(path, ORIGINALS))
  await flushFolder(join(path, WORK))
}

async function moveIn(built: string, path: string, manifest: string): Promise<void> {
  await rename(join(built, await currentManifest(built)), join(built, manifest))
  await writeFile(join(built, 'CURRENT'), `${manifest}\n`)
  const files = (await readdir(built)).filter((name) => isLog(name) || isTable(name))
  for (const step of [[...files, manifest], ['CURRENT']]) {
    for (const name of step) {
      await flushFile(join(built, name))
      await rename(join(built, name), join(path, name))
    }
    await flushFolder(path)
  }
}

/** Gives the originals their lasting name, if they have been kept, and removes the rest of the work. */
async function finish(path: string): Promise<{ backup: string } | undefined> {
  const work = await unlessMissing(readdir(join(path, WORK)))
  if (work === undefined) return undefined
  const taken = await readdir(path)
  let count = 1
  while (taken.includes(`before-salvage-${count}`)) count++
  const backup = work.includes('originals') ? join(path, `before-salvage-${count}`) : undefined
  if (backup !== undefined) await rename(join(path, ORIGINALS), backup)
  await flushFolder(path)
  await rm(join(path, WORK), { recursive: true })
  return backup === undefined ? undefined : { backup }
}
