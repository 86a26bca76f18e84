// What a new version of a DAG costs, and what removing pins does.
import { mock } from 'node:test'
import * as dagCbor from '@ipld/dag-cbor'
import { FlatfsDatastore } from '@stowage/datastore-flatfs'
import { unixfs } from '@stowage/unixfs'
import { CID } from 'multiformats/cid'
import { blocksOf, blockWith, cidsOf } from '../blocks.js'
import { tally, timed } from '../clock.js'
import { median } from '../report.js'
import { opened } from './stowage.js'

const FILES_PER_FOLDER = 1000
const MOVES = 31
const UNPINNED = { pin: false }
const HOUR = 3_600_000

const entryAfter = (previous) => blockWith(dagCbor.code, dagCbor.encode({ previous }))

function* chainOf({ count }) {
  for (let [at, entry] = [0, entryAfter(null)]; at < count; [at, entry] = [at + 1, entryAfter(entry.cid)])
    yield entry
}

async function addFiles(repo, { count }, pathOf) {
  function* files() {
    for (let at = 0; at < count; at++) yield { path: `top/${pathOf(at)}`, content: `file ${at}` }
  }
  let root
  for await (const { cid } of unixfs(repo).addAll(files(), UNPINNED)) root = cid
  return root
}

async function withFile(repo, directory, name, cid) {
  const edited = await unixfs(repo).directory(directory)
  await edited.add(name, cid, { overwrite: true })
  return await edited.save(UNPINNED)
}

const newFile = async (repo) => (await unixfs(repo).add(crypto.randomUUID(), UNPINNED)).cid

/** Makes a tagged chain, or a tagged tree of files in folders. */
export async function putMany(work) {
  const repo = await opened({ ...work, sync: false })
  let root
  if (work.chain) for await (const cid of repo.blocks.putMany(chainOf(work))) root = cid
  else root = await addFiles(repo, work, (at) => `${Math.floor(at / FILES_PER_FOLDER)}/${at}`)
  await repo.tags.set('bench', root)
  await repo.close()
  return {}
}

/** The median time, and the most block reads, of a tag's move. Each move comes first in its opening. */
export async function moveTag(work) {
  const reads = mock.method(FlatfsDatastore.prototype, '_get').mock
  const moves = []
  while (moves.length < MOVES) {
    const repo = await opened(work)
    const { cid: old } = await repo.tags.get('bench')
    const entry = entryAfter(old)
    const next = work.chain
      ? await repo.blocks.put(entry.cid, entry.bytes)
      : await withFile(repo, old, '0', await withFile(repo, `${old}/0`, '0', await newFile(repo)))
    reads.resetCalls()
    const start = performance.now()
    await repo.tags.set('bench', next, { expected: old })
    moves.push({ seconds: (performance.now() - start) / 1000, reads: reads.callCount() })
    await repo.close()
  }
  const most = Math.max(...moves.map(({ reads }) => reads))
  if (most === 0) throw new Error('No read was counted.')
  return { count: 1, seconds: median(moves.map(({ seconds }) => seconds)), reads: most }
}

/** Keeps each version of one folder, by a pin or a tag of its own. */
export async function keepVersions({ count: versions, keys: files, tags, ...work }) {
  const repo = await opened(work)
  let root = await addFiles(repo, { count: files }, String)
  const result = await timed(versions, async () => {
    for (let version = 0; version < versions; version++) {
      root = await withFile(repo, root, String(version), await newFile(repo))
      await (tags ? repo.tags.set(`version ${version}`, root) : repo.pins.add(root))
    }
    return versions
  })
  const datastore = (await repo.datastore.diskUsage()) / 1e6
  await repo.close()
  return { ...result, datastore }
}

export async function pinEach(work) {
  const repo = await opened({ ...work, sync: false })
  await tally(repo.blocks.putMany(blocksOf(work)))
  await tally(repo.pins.addMany(cidsOf(work), { expiresAt: new Date(Date.now() + HOUR) }))
  await repo.close()
  return {}
}

/** One at a time, in the order of the listing. */
export async function removeEach(work) {
  const repo = await opened(work)
  const cids = []
  for await (const { cid } of repo.pins.ls()) cids.push(cid.bytes.slice())
  const result = await timed(work.count, async () => {
    for (const bytes of cids) await repo.pins.rm(CID.decode(bytes))
    return cids.length
  })
  await repo.close()
  return result
}

export async function lapse(work) {
  const repo = await opened(work)
  const { now } = Date
  Date.now = () => now() + 2 * HOUR
  const [cid] = cidsOf(work)
  const result = await timed(work.count, async () => ((await repo.pins.isPinned(cid)) ? 0 : work.count))
  await repo.close()
  return result
}
