// A repo in one of three roles: unshared, as the owner of a shared repo, or beside an owner in another process.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { unixfs } from '@stowage/unixfs'
import { blocksOf, cidsToRead } from '../blocks.js'
import { inFlight, tally, timed } from '../clock.js'
import { opened } from './stowage.js'

/** Blocks that no earlier sample has stored. */
const newBlocks = (work, count) => blocksOf({ ...work, count, first: Date.now() * 1000 })

/** Runs `use` once another process has made one of the calls below, and is the owner. */
async function besideOwner(work, call, use) {
  const owner = fork(process.argv[1], [JSON.stringify({ ...work, call })], {
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
  })
  const exited = once(owner, 'exit')
  try {
    const [message] = await Promise.race([once(owner, 'message'), exited])
    if (message !== 'ready') throw new Error('The owner did not start.')
    return await use(owner)
  } finally {
    if (owner.connected) owner.send('close', () => {})
    await exited
  }
}

export async function ownIdly(work) {
  const repo = await opened({ ...work, shared: true })
  process.send('ready')
  await once(process, 'message')
  await repo.close()
}

/** Its kill finds a write half done, and `count` more that no close has tidied up after. */
export async function ownAndWrite(work) {
  const repo = await opened({ ...work, shared: true })
  process.once('message', () => process.exit(1))
  let count = 0
  for await (const _ of repo.blocks.putMany(newBlocks(work, Infinity)))
    if (++count === work.count) process.send('ready')
}

/** The close is not timed, since only an owner has stores to close. A write is durable without it. */
function timedInRole(work, act) {
  const measure = async () => {
    const repo = await opened({ ...work, shared: work.role !== 'unshared' })
    return await timed(work.count, () => act(repo)).finally(() => repo.close())
  }
  return work.role === 'not the owner' ? besideOwner(work, 'ownIdly', measure) : measure()
}

export function getMany(work) {
  const cids = cidsToRead(work)
  return timedInRole(work, ({ blocks }) =>
    tally(blocks.getMany(cids), ({ bytes }) => bytes.length === work.size),
  )
}

export function get(work) {
  const cids = cidsToRead(work)
  return timedInRole(work, ({ blocks }) =>
    inFlight(work.width, cids, async (cid) => (await blocks.get(cid)).length === work.size),
  )
}

export function putMany(work) {
  const blocks = [...blocksOf(work)]
  return timedInRole(work, (repo) => tally(repo.blocks.putMany(blocks)))
}

export function add(work) {
  const files = [...blocksOf(work)]
  return timedInRole(work, (repo) => {
    const fs = unixfs(repo)
    return inFlight(work.width, files, async ({ cid, bytes }) =>
      cid.equals((await fs.add(bytes, { cidVersion: 1 })).cid),
    )
  })
}

export function takeOver(work) {
  return besideOwner(work, 'ownAndWrite', async (owner) => {
    const repo = await opened({ ...work, shared: true })
    const [{ cid, bytes }] = newBlocks(work, 1)
    return await timed(1, async () => {
      owner.kill('SIGKILL')
      await once(owner, 'exit')
      await repo.blocks.put(cid, bytes)
      return 1
    }).finally(() => repo.close())
  })
}
