import * as dagPb from '@ipld/dag-pb'
import { blocksOf, blockWith } from './blocks.js'

const FILES_PER_FOLDER = 1000

/** A UnixFS directory of one-block files. */
export function folderOf(cids) {
  const Links = cids.map((Hash, at) => ({ Hash, Name: String(at).padStart(8, '0'), Tsize: 0 }))
  return blockWith(dagPb.code, dagPb.encode({ Data: Uint8Array.of(8, 1), Links }))
}

export function* filesAndFolder(work) {
  const files = [...blocksOf(work)]
  yield* files
  yield folderOf(files.map(({ cid }) => cid))
}

export const garbageIn = ({ count }) => Math.floor(count / 2)

/** `count` files, and folders for every other one, whose CIDs it adds to `folders`. */
export function* halfInFolders(work, folders) {
  let [files, made] = [[], 0]
  for (const file of blocksOf(work)) {
    yield file
    if (made++ % 2 === 0) files.push(file.cid)
    if (files.length < FILES_PER_FOLDER && (made < work.count || files.length === 0)) continue
    const folder = folderOf(files)
    folders.push(folder.cid)
    files = []
    yield folder
  }
}
