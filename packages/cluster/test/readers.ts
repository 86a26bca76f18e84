import { expect } from 'vitest'
import { carOf } from '../../../testing/dags.js'
import { clientOf } from '../../http/test/client.js'
import { eventually, formOf, restOf } from './peers.js'

export const WITH_GATEWAY = { listen: { api: '0', pinning: '0', peers: '0', gateway: '0' } }

/** The status of a request to a peer's gateway, with the body if it has succeeded. */
export async function read(peer, path, headers) {
  const response = await fetch(`${peer.urls.gateway}/ipfs/${path}`, { headers })
  const body = Buffer.from(await response.arrayBuffer())
  return response.ok ? body : response.status
}

export const gatewayOf = (peer, headers, tls) => clientOf(peer.urls.gateway, headers, tls)

/** Uploads a DAG of `tree` as a CAR. */
export async function upload(peer, { root, blocks }, query = '', headers = {}) {
  const form = await formOf(['dag.car', await carOf([root], blocks)])
  const answer = await restOf(peer.urls.api, headers).http(`POST /add?format=car&${query}`, ...form)
  expect([answer.status, answer.trailers], answer.text).toEqual([200, {}])
}

/** The query that puts a pin on just these peers. */
export const on = (...peers) => `replication=${peers.length}&user-allocations=${peers.map(({ id }) => id)}`

export const heldBy = (cid, ...peers) =>
  eventually(() => peers[0].holdersOf(cid)).toEqual(peers.map(({ name }) => name))
