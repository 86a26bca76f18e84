// The importer and the exporter on blockstore-fs, with Kubo's profile.
import { createReadStream, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { exporter } from 'ipfs-unixfs-exporter'
import { importFile } from 'ipfs-unixfs-importer'
import { piecesRead, timed, timedWithClose } from '../clock.js'
import { opened } from './blockstore-fs.js'

export async function add(work) {
  const store = await opened(work)
  return timedWithClose(store, work.count, async () => {
    const content = createReadStream(work.input, { highWaterMark: 2 ** 20 })
    const { cid, unixfs } = await importFile({ content }, store, { profile: 'unixfs-v0-2015' })
    writeFileSync(join(work.folder, 'root'), String(cid))
    return Number(unixfs.fileSize()) / work.size
  })
}

export async function cat(work) {
  const [store, root] = [await opened(work), readFileSync(join(work.folder, 'root'), 'utf8')]
  return timed(work.count, async () => piecesRead((await exporter(root, store)).content(), work))
}
