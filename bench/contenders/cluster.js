// One peer on etcd, which really holds every pin.
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { Repo } from '@stowage/repo'
import { startEtcd } from '../../testing/etcd-cluster.js'
import { blocksOf } from '../blocks.js'
import { inFlight, timed } from '../clock.js'
import { withServer } from '../server.js'

/** Longer than the peer's timeout. */
const IDLE = 6000

const textAt = async (url, options) => await (await fetch(url, options)).text()

async function figureAt(url, pattern) {
  const matches = [...(await textAt(`${url}/metrics`)).matchAll(pattern)]
  if (matches.length === 0) throw new Error(`${url} has no figure ${pattern}`)
  return matches.reduce((sum, [, value]) => sum + Number(value), 0)
}

export async function pins({ folder, count, keys: known, size }) {
  const repo = new Repo(join(folder, 'stowage-cluster/repo'))
  await repo.init()
  await repo.open()
  const cids = []
  for await (const cid of repo.blocks.putMany(blocksOf({ count: known + count, size })))
    cids.push(String(cid))
  await repo.close()

  const etcd = await startEtcd({ parent: folder })
  const config = `secret = "a-secret-for-the-benchmark"\npeer_timeout = "5s"\nresync_interval = "10m"
    [listen]\napi = 0\npinning = 0\npeers = 0\n[etcd]\nendpoints = "${etcd.endpoints}"`
  try {
    return await withServer(['cluster', 'start'], config, folder, async ({ api }) => {
      const body = cids
        .slice(count)
        .map((cid) => JSON.stringify({ cid }))
        .join('\n')
      await textAt(`${api}/allocations`, { method: 'POST', body })
      while ((await figureAt(api, /^stowage_cluster_pins_held (.*)/gm)) < known) await sleep(200)

      const reads = () =>
        figureAt(etcd.endpoints[0], /^grpc_server_started_total\{grpc_method="(?:Range|Txn)".* (.*)/gm)
      await sleep(1000)
      const before = await reads()
      await sleep(IDLE)
      const idleReads = (await reads()) - before
      const added = await timed(count, () => inFlight(1, cids.slice(0, count), (cid) => pinAndWait(api, cid)))
      return { ...added, idleReads, ...(await listing(api, known + count)) }
    })
  } finally {
    await etcd.stop()
  }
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
