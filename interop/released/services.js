import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { startPeer } from '@stowage/cluster'
import { MemoryDatastore } from '@stowage/datastore-core'
import { LevelDatastore } from '@stowage/datastore-level'
import { serve } from '@stowage/kv-service'
import { Repo } from '@stowage/repo'
import { CONTENTS } from './contents.js'

/** The CID of `elsewhere`, which no peer has. */
const ABSENT = 'bafkreid3dn3d52hwf24i4r2cu5qpsewqwgn42wfsxfejtf4exlgblj7u24'
export const DETAILS = { meta: { app: 'tests' }, origins: ['/ip4/127.0.0.1/tcp/1'] }

const writeJson = (path, value) => writeFileSync(path, `${JSON.stringify(value, null, 2)}\n`)

const clientOf = (url, token) => async (method, path, body) => {
  const headers = token && { authorization: `Bearer ${token}` }
  const answer = await fetch(url + path, { method, body, headers })
  const text = await answer.text()
  if (!answer.ok) throw new Error(`${method} ${path}: ${text}`)
  return text
}

/** Writes the lock store of `stowage serve`, and beside it the claims that its clients were given. */
export async function writeLocks(folder) {
  const lockStore = new LevelDatastore(join(folder, 'locks'))
  const service = await serve({ store: new MemoryDatastore(), lockStore, listen: '0' })
  const http = clientOf(service.url)
  const acquire = async (name, query = '') =>
    JSON.parse(await http('POST', `/v1/locks/${encodeURIComponent(name)}?ttl=3600000${query}`))
  const claims = {
    shared: [await acquire('read é', '&shared'), await acquire('read é', '&shared')],
    exclusive: await acquire('write'),
    released: await acquire('free'),
  }
  await http('DELETE', `/v1/locks/free/${claims.released.token}`)
  await service.close()
  writeJson(join(folder, 'lock-claims.json'), claims)
}

/** Writes a cluster of one with customers, the tokens that it gave out, and its export. */
export async function writeCustomers(folder) {
  const data = join(folder, 'customers-peer')
  await new Repo(join(data, 'repo')).init(CONTENTS.config)
  const peer = await startPeer({ name: 'one', data, listen: { api: '0', pinning: '0' } })
  const issue = async (http, query) => JSON.parse(await http('POST', `/tokens?${query}`))
  const operator = await issue(clientOf(peer.urls.api), 'customer=operator&role=admin')
  const admin = clientOf(peer.urls.api, operator.token)
  const [alice, revoked, bob] = [
    await issue(admin, 'customer=alice&quota=20'),
    await issue(admin, 'customer=alice'),
    await issue(admin, 'customer=bob'),
  ]
  await admin('DELETE', `/tokens/${revoked.id}`)

  async function add(content) {
    const body = new FormData()
    body.append('file', new Blob([content]), 'file')
    return JSON.parse(await admin('POST', '/add?cid-version=1', body)).cid
  }
  async function request({ token }, status, pin, old = '') {
    const http = clientOf(peer.urls.pinning, token)
    const { requestid } = JSON.parse(await http('POST', `/pins${old}`, JSON.stringify(pin)))
    while (status && JSON.parse(await http('GET', `/pins/${requestid}`)).status !== status) await sleep(50)
    return requestid
  }
  const [both, large] = [await add('for both'), await add('more than twenty bytes')]
  await request(alice, 'pinned', { cid: both, name: 'hers', ...DETAILS })
  await request(alice, 'failed', { cid: large, name: 'too large' })
  await request(bob, 'pinned', { cid: both, name: 'his' })
  const old = await request(bob, 'pinned', { cid: large, name: 'replaced' })
  await request(bob, undefined, { cid: ABSENT, name: 'waiting' }, `/${old}`)

  writeFileSync(join(folder, 'cluster-export.ndjson'), await admin('GET', '/allocations'))
  await peer.close()
  const tokens = Object.entries({ operator, alice, revoked, bob }).map(([name, { token }]) => [name, token])
  writeJson(join(folder, 'customer-tokens.json'), Object.fromEntries(tokens))
}
