// Peers on one member of etcd, which really hold every pin.
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import * as dagCbor from '@ipld/dag-cbor'
import { Repo } from '@stowage/repo'
import { startEtcd } from '../../testing/etcd-cluster.js'
import { blocksOf, blockWith } from '../blocks.js'
import { inFlight, timed } from '../clock.js'
import { finished, startStowage } from '../command.js'
import { withServer } from '../server.js'

/** Longer than the peer's timeout. */
const IDLE = 6000

const textAt = async (url, options) => await (await fetch(url, options)).text()

async function figureAt(url, pattern) {
  const matches = [...(await textAt(`${url}/metrics`)).matchAll(pattern)]
  if (matches.length === 0) throw new Error(`${url} has no figure ${pattern}`)
  return matches.reduce((sum, [, value]) => sum + Number(value), 0)
}

/** Makes a repo with some blocks and no pins, and resolves to their CIDs. */
async function filled(path, blocks, kind) {
  const repo = new Repo(path)
  await repo.init({}, { blocks: kind })
  await repo.open()
  const cids = []
  for await (const cid of repo.blocks.putMany(blocks)) cids.push(String(cid))
  await repo.close()
  return cids
}

const repoOf = (folder, name) => join(folder, name, 'stowage-cluster/repo')

/** Runs a peer in each of the named subfolders. The work gets the peers, and etcd's URL. */
async function withPeers({ folder, program }, names, work) {
  const etcd = await startEtcd({ parent: folder })
  const config = `secret = "a-secret-for-the-benchmark"\npeer_timeout = "5s"\nresync_interval = "10m"
    [listen]\napi = 0\npinning = 0\npeers = 0\n[etcd]\nendpoints = "${etcd.endpoints}"`
  function start(peers) {
    if (peers.length === names.length) return work(peers, etcd.endpoints[0])
    const cwd = join(folder, names[peers.length])
    mkdirSync(cwd, { recursive: true })
    return withServer(
      ['cluster', 'start'],
      config,
      cwd,
      (peer, server) => start([...peers, { ...peer, server }]),
      program,
    )
  }
  try {
    return await start([])
  } finally {
    await etcd.stop()
  }
}

const figureOf = ({ api }, name) => figureAt(api, new RegExp(`^stowage_cluster_${name} (.*)`, 'gm'))

async function until(isDone) {
  while (!(await isDone())) await sleep(50)
}

/** Imports pins, and resolves to their number once the peers together hold `copies` of each. */
async function importAll(peers, cids, copies, fields) {
  const body = cids.map((cid) => JSON.stringify({ cid, ...fields })).join('\n')
  const answer = await textAt(`${peers[0].api}/allocations`, { method: 'POST', body })
  const { imported } = JSON.parse(answer)
  if (imported !== cids.length) throw new Error(`The import has failed: ${answer}`)
  const held = async () =>
    (await Promise.all(peers.map((peer) => figureOf(peer, 'pins_held')))).reduce((a, b) => a + b)
  await until(async () => (await held()) >= copies * cids.length)
  return imported
}

const copiesOn = (copies) => ({ replication_factor_min: copies, replication_factor_max: copies })

/** The first peer has the blocks. */
export async function imports(work) {
  const { folder, count, names, copies } = work
  const cids = await filled(repoOf(folder, 'a'), blocksOf(work))
  return await withPeers(work, names, async (peers) => {
    await until(async () => (await figureOf(peers[0], 'peers_running')) === names.length)
    const { seconds } = await timed(count, () => importAll(peers, cids, copies, copiesOn(copies)))
    return { count, seconds }
  })
}

/** Two peers hold every pin, and one of them is killed. The time begins when the third counts it as lost. */
export async function repair(work) {
  const { folder, count, blocks } = work
  const cids = await filled(repoOf(folder, 'a'), blocksOf(work), blocks)
  await filled(repoOf(folder, 'b'), blocksOf(work), blocks)
  await filled(repoOf(folder, 'c'), [], blocks)
  return await withPeers(work, 'abc', async ([a, b, c]) => {
    await until(async () => (await figureOf(a, 'peers_running')) === 3)
    await importAll([a, b], cids, 2, { ...copiesOn(2), allocations: [a.id, b.id] })
    if ((await figureOf(c, 'pins_held')) > 0) throw new Error('The third peer has pins too early.')
    b.server.kill('SIGKILL')
    await until(async () => (await figureOf(c, 'peers_running')) === 2)
    const start = performance.now()
    await until(async () => (await figureOf(c, 'pins_held')) === count)
    return { count, seconds: (performance.now() - start) / 1000 }
  })
}

/** The same blocks at their best for `stowage fetch`: beneath one root, so that they come as one CAR and get one pin. */
export async function plainFetch(work) {
  const { folder, count, blocks } = work
  const leaves = [...blocksOf(work)]
  const root = blockWith(dagCbor.code, dagCbor.encode(leaves.map(({ cid }) => cid)))
  const [source, target] = [join(folder, 'source'), join(folder, 'target')]
  await filled(source, [...leaves, root], blocks)
  await filled(target, [], blocks)
  const gateway = startStowage(source, ['--json', 'gateway', '--listen=0'])
  const exited = once(gateway, 'exit')
  try {
    const { url } = JSON.parse(await Promise.race([once(gateway.stdout, 'data'), exited]))
    const { seconds } = await finished(
      startStowage(target, ['--json', 'fetch', '--from', url, String(root.cid)]),
    )
    return { count, seconds }
  } finally {
    gateway.kill()
    await exited
  }
}

export async function pins(work) {
  const { folder, count, keys: known, size } = work
  const cids = await filled(repoOf(folder, 'a'), blocksOf({ count: known + count, size }))
  return await withPeers(work, 'a', async ([peer], etcd) => {
    const { api } = peer
    await importAll([peer], cids.slice(count), 1)
    const reads = () => figureAt(etcd, /^grpc_server_started_total\{grpc_method="(?:Range|Txn)".* (.*)/gm)
    await sleep(1000)
    const before = await reads()
    await sleep(IDLE)
    const idleReads = (await reads()) - before
    const added = await timed(count, () => inFlight(1, cids.slice(0, count), (cid) => pinAndWait(api, cid)))
    return { ...added, idleReads, ...(await listing(api, known + count)) }
  })
}

async function pinAndWait(api, cid) {
  await textAt(`${api}/pins/${cid}`, { method: 'POST' })
  while (!(await textAt(`${api}/pins/${cid}`)).includes('"status":"pinned"'));
  return true
}

async function listing(api, expected) {
  const start = performance.now()
  let [first, lines] = [undefined, 0]
  for await (const piece of (await fetch(`${api}/pins`)).body) {
    first ??= performance.now() - start
    lines += Buffer.from(piece).toString('latin1').split('\n').length - 1
  }
  if (lines !== expected) throw new Error(`The listing has ${lines} pins, not ${expected}.`)
  return { firstLine: first, listing: performance.now() - start }
}
