// A photo service whose workers share one repo. It has no locks and counts no pins: each user's photos are a tree under
// a tag, and GC frees a photo once no tree has it. It asks for no password, so it listens on loopback only.
// A repo that it makes has a packed store, which Kubo cannot open.
//
//   node examples/photo-service.js REPO [--port 8080] [--workers 4] [--gc-seconds 600]
//
//   PUT    /alice/cat.jpg          uploads     GET /alice            lists
//   GET    /alice/cat.jpg          downloads   DELETE /alice/cat.jpg deletes
//   POST   /alice/cat.jpg?to=bob   gives Bob the photo, and copies no bytes
import cluster from 'node:cluster'
import { createServer } from 'node:http'
import { pipeline } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { Repo } from '@stowage/repo'
import { mfs } from '@stowage/unixfs'

const MAX_PHOTO_BYTES = 20 * 1024 * 1024
const RESTART_DELAY = 500
const STATUS_OF_CODE = { ERR_NOT_FOUND: 404, ERR_PATH_CONFLICT: 409, ECONNRESET: 400 }

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    port: { type: 'string', default: '8080' },
    workers: { type: 'string', default: '4' },
    'gc-seconds': { type: 'string', default: '600' },
  },
})
const repo = new Repo(positionals[0] ?? './photos', { shared: true })

const refusal = (status, message) => Object.assign(new Error(message), { status })

function treeOf(user) {
  if (!/^[a-z0-9-]{1,64}$/.test(user ?? '')) throw refusal(400, 'A user has 1 to 64 of a-z, 0-9 and -.')
  return mfs(repo, { tag: `photos/${user}` })
}

/** A name is one entry of the user's tree. With a slash, `/ipfs/CID` would reach any block of the repo. */
function pathOf(name) {
  if (!/^[^/\p{Cc}]{1,255}$/u.test(name) || name === '.' || name === '..')
    throw refusal(400, 'A name has 1 to 255 characters, without slashes or control characters.')
  return `/${name}`
}

/** Not through `URL`, which would resolve `..` into the name of another user. */
function parse(url) {
  const [, user, name, query] = /^\/([^/?]*)\/?([^?]*)(.*)/.exec(url) ?? []
  try {
    return { user, name: decodeURIComponent(name), to: new URLSearchParams(query).get('to') }
  } catch {
    throw refusal(400, 'The name is not percent-encoded UTF-8.')
  }
}

async function* limited(request) {
  let bytes = 0
  // The request outlives the loop, so that a refusal can still be sent.
  for await (const chunk of request.iterator({ destroyOnReturn: false })) {
    bytes += chunk.length
    if (bytes > MAX_PHOTO_BYTES) throw refusal(413, `A photo has at most ${MAX_PHOTO_BYTES} bytes.`)
    yield chunk
  }
}

async function* listing(tree) {
  for await (const { name, size } of tree.ls('/')) yield `${JSON.stringify({ name, size })}\n`
}

async function handle(request, response) {
  const { user, name, to } = parse(request.url)
  const tree = treeOf(user)
  if (request.method === 'GET' && name === '')
    return await pipeline(listing(tree), response.setHeader('content-type', 'application/x-ndjson'))

  const path = pathOf(name)
  if (request.method === 'GET') {
    // A missing photo gets its 404 before the answer begins.
    await tree.stat(path)
    return await pipeline(tree.cat(path), response.setHeader('content-type', 'application/octet-stream'))
  }
  if (request.method === 'PUT') await tree.write(path, limited(request))
  else if (request.method === 'DELETE') await tree.rm(path)
  else if (request.method === 'POST') await treeOf(to).cp((await tree.stat(path)).cid, path)
  else throw refusal(405, 'Use GET, PUT, POST or DELETE.')
  response.writeHead(204).end()
}

/** The library's messages name the repo's folder, so they go to the log only. */
function fail(error, request, response) {
  const status = error.status ?? STATUS_OF_CODE[error.code] ?? 500
  if (status === 500) console.error(error)
  if (response.headersSent) return response.destroy()
  request.resume()
  response.writeHead(status, { 'content-type': 'text/plain' }).end(error.status && `${error.message}\n`)
}

async function work() {
  await repo.open()
  createServer((request, response) => {
    response.setHeader('x-worker', process.pid).setHeader('x-content-type-options', 'nosniff')
    handle(request, response).catch((error) => fail(error, request, response))
  }).listen(Number(options.port), '127.0.0.1')

  // GC stops no upload, so any worker may collect at any time.
  for (;;) {
    await sleep(1000 * options['gc-seconds'] * (0.5 + Math.random()))
    try {
      for await (const _ of repo.gc());
    } catch (error) {
      console.error(error)
    }
  }
}

/** Whichever worker dies, the owner of the repo too, the others carry on. */
async function supervise() {
  if (!(await repo.exists())) await repo.init({}, { blocks: 'pack' })
  // The workers accept connections themselves: one that Node is passing to a worker as it dies would hang.
  cluster.schedulingPolicy = cluster.SCHED_NONE
  cluster.on('listening', ({ process: { pid } }, { port }) =>
    console.log(`Worker ${pid} listens at http://127.0.0.1:${port}`),
  )
  cluster.on('exit', () => setTimeout(() => cluster.fork(), RESTART_DELAY))
  for (let n = 0; n < Number(options.workers); n++) cluster.fork()
}

await (cluster.isPrimary ? supervise() : work())
