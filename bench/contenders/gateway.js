// The clients are bare sockets, so that they leave the processors to the server.
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { unixfs } from '@stowage/unixfs'
import { blocksOf, cidsOf } from '../blocks.js'
import { inFlight, tally, timed } from '../clock.js'
import { ipfs, startStowage, withDaemon } from '../command.js'
import { folderOf } from '../dags.js'
import { opened } from './stowage.js'

const FILES_PER_FOLDER = 100
const READ_BUFFER = Buffer.alloc(2 ** 20)

/** Fills a repo with one file of all the pieces, or with `tree` a file of each. */
export async function putMany(work) {
  const repo = await opened(work)
  const root = await (work.tree ? putTree(repo, work) : putFile(repo, work))
  await repo.config.set('Gateway.NoFetch', true)
  await repo.config.set('DNS.Resolvers', {})
  await repo.close()
  writeFileSync(join(work.folder, 'root'), String(root))
  return {}
}

async function putFile(repo, work) {
  function* pieces() {
    for (const { bytes } of blocksOf(work)) yield bytes
  }
  return (await unixfs(repo).add(pieces(), { cidVersion: 1 })).cid
}

async function putTree(repo, work) {
  const [files, folders] = [[...cidsOf(work)], []]
  while (files.length > 0) folders.push(folderOf(files.splice(0, FILES_PER_FOLDER)))
  const root = folderOf(folders.map(({ cid }) => cid))
  await tally(repo.blocks.putMany(blocksOf(work)))
  await tally(repo.blocks.putMany([...folders, root]))
  await repo.pins.add(root.cid)
  return root.cid
}

/** Gives `use` the port of a gateway. For ours, the result has the server's peak memory in place of the client's. */
async function withGateway({ folder, peer, hashOnRead }, use) {
  if (peer) return withKubo(folder, hashOnRead, use)
  const server = startStowage(folder, ['gateway', '--listen=0', '--json'])
  const [exited, kibibytes] = [once(server, 'exit'), text(server.stdio[3])]
  let result
  try {
    result = await use(
      new URL(JSON.parse(await Promise.race([once(server.stdout, 'data'), exited])).url).port,
    )
  } finally {
    server.kill()
    await exited
  }
  return { ...result, memory: (await kibibytes) / 1024 }
}

async function withKubo(folder, hashOnRead = false, use) {
  const setHashOnRead = (value) => ipfs(folder, 'config', '--json', 'Datastore.HashOnRead', String(value))
  await setHashOnRead(hashOnRead)
  const result = await withDaemon(folder, () =>
    use(new URL(readFileSync(join(folder, 'gateway'), 'utf8')).port),
  )
  await setHashOnRead(false)
  return result
}

/** `onBytes` gets a view that the next read overwrites. If it gives `false`, the socket pauses. */
const socketTo = (port, onBytes, buffer = READ_BUFFER) =>
  connect({
    port,
    host: '127.0.0.1',
    noDelay: true,
    onread: { buffer, callback: (length) => onBytes(buffer.subarray(0, length)) },
  })

const requestFor = (path, more = '') => `GET /ipfs/${path} HTTP/1.1\r\nHost: 127.0.0.1\r\n${more}\r\n`
const rootPathOf = ({ folder, query = '' }) => readFileSync(join(folder, 'root'), 'utf8') + query

function checkStatus(bytes) {
  if (bytes.toString('latin1', 9, 12) !== '200') throw new Error(`The gateway answered: ${bytes}`)
}

/** One connection, with a function that fetches a block and tells whether its bytes are right. */
function blockClient(port) {
  let [received, wanted, done] = []
  const socket = socketTo(port, (bytes) => {
    if (received === undefined) checkStatus(bytes)
    const all = received === undefined ? bytes : Buffer.concat([received, bytes])
    const start = all.indexOf('\r\n\r\n') + 4
    const isWhole = start >= 4 && all.length - start >= wanted.length
    received = isWhole ? undefined : Buffer.from(all)
    if (isWhole) done(all.subarray(start).equals(wanted))
  })
  const fetchBlock = ({ request, bytes }) =>
    new Promise((resolve) => {
      ;[wanted, done] = [bytes, resolve]
      socket.write(request)
    })
  return { socket, fetchBlock }
}

// A server runs for long, so each does the work once before it is timed.

export function blocks(work) {
  const wanted = Array.from(blocksOf(work), ({ cid, bytes }) => ({
    request: requestFor(`${cid}?format=raw`),
    bytes,
  }))
  return withGateway(work, async (port) => {
    const clients = Array.from({ length: work.width }, () => blockClient(port))
    const fetchAll = () => inFlight(work.width, wanted, (block, lane) => clients[lane].fetchBlock(block))
    await fetchAll()
    const result = await timed(work.count, fetchAll)
    for (const { socket } of clients) socket.destroy()
    return { ...result, delay: undefined }
  })
}

export function download(work) {
  return withGateway(work, async (port) => {
    async function fetchAll() {
      let length = 0
      const socket = socketTo(port, (bytes) => {
        if (length === 0) checkStatus(bytes)
        length += bytes.length
      })
      socket.write(requestFor(rootPathOf(work), 'Connection: close\r\n'))
      await once(socket, 'close')
      return Math.min(work.count, Math.floor(length / work.size))
    }
    await fetchAll()
    return { ...(await timed(work.count, fetchAll)), delay: undefined }
  })
}

/** Each client reads 64 KiB a second. 500 of them go on for 25 seconds. */
export function slowClients(work) {
  return withGateway(work, async (port) => {
    const [start, answered] = [performance.now(), new Set()]
    const sockets = Array.from({ length: work.keys }, () => {
      const socket = socketTo(
        port,
        (bytes) => {
          if (!answered.has(socket)) checkStatus(bytes)
          answered.add(socket)
          return false
        },
        READ_BUFFER.subarray(0, 64 * 1024),
      )
      socket.write(requestFor(rootPathOf(work)))
      return socket
    })
    while (answered.size < work.keys || performance.now() - start < 50 * work.keys) {
      await sleep(1000)
      for (const socket of sockets) socket.resume()
    }
    for (const socket of sockets) socket.destroy()
    return { count: work.keys, seconds: (performance.now() - start) / 1000 }
  })
}
