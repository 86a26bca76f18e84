import { spawn } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { mkdirSync, writeFileSync } from 'node:fs'
import { Agent, request } from 'node:http'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { startEtcd } from '../../testing/etcd-cluster.js'
import { inFlight, timed } from '../clock.js'

const STOWAGE = join(import.meta.dirname, '../../packages/cli/bin/stowage.js')

/** Each client writes a new key and reads it back. A wrong status or value is an error. */
export async function load({ folder, count, size, width, members }) {
  mkdirSync(folder)
  const etcd = members && (await startEtcd({ size: members, parent: folder }))
  writeFileSync(join(folder, 'config'), etcd ? `[etcd]\nendpoints = ${JSON.stringify(etcd.endpoints)}` : '')
  const args = [STOWAGE, 'serve', '--json', '--listen=0', '--config=config']
  const server = spawn(process.execPath, args, { cwd: folder, env: {}, stdio: ['ignore', 'pipe', 'inherit'] })
  const exited = once(server, 'exit')
  try {
    const { url } = JSON.parse(await Promise.race([once(server.stdout, 'data'), exited]))
    const [agent, value, latencies] = [new Agent({ keepAlive: true }), randomBytes(size), []]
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
    const written = []
    const result = await timed(count, () => inFlight(width, [...Array(count).keys()], send))
    latencies.sort((a, b) => a - b)
    return { ...result, errors, latencies: [0.5, 0.99].map((share) => latencies[Math.floor(share * count)]) }
  } finally {
    server.kill()
    await exited
    await etcd?.stop()
  }
}
