import { cpSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pipeline } from 'node:stream/promises'
import { createWriter } from '@ipld/car/buffer-writer'
import { Repo } from '@stowage/repo'
import { varint } from 'multiformats'
import { blocksOf, cidsOf } from '../blocks.js'
import { tally } from '../clock.js'
import { finished, ipfs, startKubo, startStowage, withDaemon } from '../command.js'
import { folderOf } from '../dags.js'
import { opened } from './stowage.js'

const FILES_PER_FOLDER = 1000

/** A CAR of files in folders beneath one root, whose CID it writes to `rootFile`. */
function* carOf(work, rootFile) {
  const sectionOf = ({ cid, bytes }) => {
    const length = cid.bytes.length + bytes.length
    return Buffer.concat([
      varint.encodeTo(length, new Uint8Array(varint.encodingLength(length))),
      cid.bytes,
      bytes,
    ])
  }
  yield createWriter(new ArrayBuffer(100), { roots: [folderOf([]).cid] }).close()
  const [files, folders] = [[], []]
  let made = 0
  for (const file of blocksOf(work)) {
    yield sectionOf(file)
    made++
    if (files.push(file.cid) < FILES_PER_FOLDER && made < work.count) continue
    const folder = folderOf(files.splice(0))
    folders.push(folder.cid)
    yield sectionOf(folder)
  }
  const root = folderOf(folders)
  writeFileSync(rootFile, String(root.cid))
  yield sectionOf(root)
}

const rootIn = (folder) => readFileSync(join(folder, 'root'), 'utf8')

/** Has Kubo make a repo of a profile with one pinned tree. Without a profile, each block gets a pin of its own. */
export async function putMany(work) {
  const { folder, profile } = work
  if (profile === undefined) {
    const repo = await opened({ ...work, sync: false })
    await tally(repo.blocks.putMany(blocksOf(work)))
    await tally(repo.pins.addMany(cidsOf(work)))
    await repo.close()
    return {}
  }
  await ipfs(folder, 'init', `--profile=test,${profile}`)
  const importing = startKubo(folder, ['dag', 'import', '--pin-roots=false'], 'pipe')
  await Promise.all([finished(importing), pipeline(carOf(work, join(folder, 'root')), importing.stdin)])
  return await ipfs(folder, 'pin', 'add', rootIn(folder))
}

export function copyInput({ input, folder }) {
  cpSync(input, folder, { recursive: true })
  return {}
}

export async function convert({ folder, count }) {
  const result = await finished(startStowage(folder, ['convert']))
  const repo = new Repo(folder)
  await repo.open()
  const { numObjects } = await repo.stat()
  await repo.close()
  if (numObjects < count) throw new Error(`The converted repo has ${numObjects} blocks, not ${count}.`)
  return { ...result, count }
}

export async function initKubo({ folder, sync }) {
  await ipfs(folder, 'init', '--profile=test')
  const path = join(folder, 'config')
  writeFileSync(path, readFileSync(path, 'utf8').replace(/"sync": \w+/, `"sync": ${sync}`))
  return {}
}

export async function exportAndImport({ input, folder, count }) {
  const exporting = startKubo(input, ['dag', 'export', '--progress=false', rootIn(input)])
  const { seconds } = await finished(startKubo(folder, ['dag', 'import'], exporting.stdout))
  return { count, seconds }
}

export function listPins({ folder, count, peer, flags = [] }) {
  return withDaemon(folder, async () => {
    const { lines, ...result } = await finished(
      (peer ? startKubo : startStowage)(folder, ['pin', 'ls', ...flags]),
    )
    if (lines !== count) throw new Error(`${lines} pins were listed, not ${count}.`)
    return { ...result, count }
  })
}
