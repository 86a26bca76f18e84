import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync } from 'node:fs'
import { Agent, request } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { startEtcd } from '../../testing/etcd-cluster.js'
import { inFlight, timed } from '../clock.js'
import { withServer } from '../server.js'

export async function load(work) {
  mkdirSync(work.folder)
  const etcd = work.members && (await startEtcd({ size: work.members, parent: work.folder }))
  const config = `listen = 0\n${etcd ? `[etcd]\nendpoints = "${etcd.endpoints}"` : ''}`
  try {
    return await withServer(['serve'], config, work.folder, ({ url }) => loadAt(url, work))
  } finally {
    await etcd?.stop()
  }
}

/** Each client writes a new key and reads it back. A wrong status or value is an error. */
async function loadAt(url, { count, size, width }) {
  const [agent, value, written, latencies] = [new Agent({ keepAlive: true }), randomBytes(size), [], []]
  let errors = 0
  const send = async (n, lane) => {
    const [start, isWrite] = [performance.now(), written[lane] === undefined]
    const options = { agent, method: isWrite ? 'POST' : 'GET' }
    const sent = request(`${url}/v1/storage/key/${written[lane] ?? n}`, options).end(
      isWrite ? value : undefined,
    )
    const [response] = await once(sent, 'response')
    const body = await buffer(response)
    if (response.statusCode !== 200 || !(isWrite || body.equals(value))) errors++
    written[lane] = isWrite ? n : undefined
    return latencies.push(performance.now() - start)
  }
  const result = await timed(count, () => inFlight(width, [...Array(count).keys()], send))
  latencies.sort((a, b) => a - b)
  return { ...result, errors, latencies: [0.5, 0.99].map((share) => latencies[Math.floor(share * count)]) }
}
