import { readFileSync } from 'node:fs'
import { Agent, request } from 'node:http'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { mfs, unixfs } from '@stowage/unixfs'
import { blocksOf } from '../blocks.js'
import { inFlight, tally, timed } from '../clock.js'
import { withDaemon } from '../command.js'
import { opened } from './stowage.js'

const pathOf = (n, { directories }) => `/directory-${n % directories}/file-${n}`
const writesOf = (work) => [...blocksOf(work)].map(({ bytes }, n) => [pathOf(work.keys + n, work), bytes])

export async function fill(work) {
  const repo = await opened(work)
  const entries = Array.from({ length: work.keys }, (_, n) => ({
    path: pathOf(n, work),
    content: `file ${n}`,
  }))
  let root
  for await (const { cid } of unixfs(repo).addAll(entries, { wrapWithDirectory: true, pin: false }))
    root = cid
  await mfs(repo, { tag: work.tag }).setRoot(root)
  await repo.close()
  return {}
}

export async function write(work) {
  const [repo, writes] = [await opened(work), writesOf(work)]
  const tree = mfs(repo, { tag: work.tag })
  const result = await timed(work.count, () =>
    inFlight(work.width, writes, ([path, bytes]) => tree.write(path, bytes).then(() => true)),
  )
  await repo.close()
  await checkFiles(work)
  return result
}

/** With Kubo's default of `--flush=true`, over connections that stay open. */
export async function writeByRpc(work) {
  const result = await withDaemon(work.folder, async () => {
    const [, , host, , port] = readFileSync(join(work.folder, 'api'), 'utf8').trim().split('/')
    const agent = new Agent({ keepAlive: true })
    const headers = { 'content-type': 'multipart/form-data; boundary=stowage-benchmark' }
    const send = ([file, bytes]) =>
      new Promise((resolve, reject) => {
        const path = `/api/v0/files/write?create=true&arg=${encodeURIComponent(file)}`
        const start = '--stowage-benchmark\r\ncontent-disposition: form-data; name="file"\r\n\r\n'
        request({ host, port, path, method: 'POST', agent, headers }, async (response) => {
          const body = await text(response)
          if (response.statusCode === 200) resolve(true)
          else reject(new Error(`Kubo refused to write ${file}: ${body}`))
        })
          .on('error', reject)
          .end(Buffer.concat([Buffer.from(start), bytes, Buffer.from('\r\n--stowage-benchmark--\r\n')]))
      })
    const writes = writesOf(work)
    return await timed(work.count, () => inFlight(work.width, writes, send)).finally(() => agent.destroy())
  })
  await checkFiles(work)
  return result
}

async function checkFiles(work) {
  const repo = await opened(work)
  const tree = mfs(repo, { tag: work.tag })
  let files = 0
  for await (const { name } of tree.ls('/')) files += await tally(tree.ls(`/${name}`, { stat: false }))
  await repo.close()
  if (files !== work.keys + work.count)
    throw new Error(`The tree has ${files} files, not ${work.keys + work.count}.`)
}
