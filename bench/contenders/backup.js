// A tagged tree of files in folders, and its backup. A change touches every folder, which is the costly way to change 1%.
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { blocksOf, cidsOf } from '../blocks.js'
import { tally, timed } from '../clock.js'
import { folderOf } from '../dags.js'
import { opened } from './stowage.js'

const FILES_PER_FOLDER = 1000
const ONE_IN = 100

const sourceOf = (work) => ({ ...work, folder: join(work.folder, 'repo') })
const targetOf = ({ folder }) => join(folder, 'backup')
const replacementsOf = (work) => ({ ...work, first: work.count, count: Math.ceil(work.count / ONE_IN) })

async function putAndTag(work, files, cids) {
  const repo = await opened({ ...sourceOf(work), sync: false })
  await tally(repo.blocks.putMany(files))
  const folders = []
  for (let at = 0; at < cids.length; at += FILES_PER_FOLDER)
    folders.push(folderOf(cids.slice(at, at + FILES_PER_FOLDER)))
  const root = folderOf(folders.map(({ cid }) => cid))
  await tally(repo.blocks.putMany([...folders, root]))
  await repo.tags.set('files', root.cid)
  await repo.close()
  return {}
}

export const fill = (work) => putAndTag(work, blocksOf(work), [...cidsOf(work)])

export async function fillCopyAndChange(work) {
  await fill(work)
  await backUp(work)
  const replacements = [...cidsOf(replacementsOf(work))]
  const cids = [...cidsOf(work)].map((cid, at) => (at % ONE_IN === 0 ? replacements[at / ONE_IN] : cid))
  return putAndTag(work, blocksOf(replacementsOf(work)), cids)
}

/** rsync gets a closed repo, and neither flushes its copy nor checks it. */
export async function backUp(work) {
  if (work.rsync)
    return timed(work.count, () => {
      execFileSync('rsync', ['-a', `${sourceOf(work).folder}/`, targetOf(work)])
      return work.count
    })
  const repo = await opened(sourceOf(work))
  const folders = Math.ceil(work.count / FILES_PER_FOLDER) + 1
  const result = await timed(work.count, async () => (await repo.backup(targetOf(work))).blocks - folders)
  await repo.close()
  return result
}
