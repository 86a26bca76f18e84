import { expect } from 'vitest'
import { clientOf } from '../../http/test/client.js'
import { eventually, linesOf, restOf } from './peers.js'

export const ADMIN = 'a-token-of-some-length'
export const bearer = (token) => ({ authorization: `Bearer ${token}` })

/** A client of a peer's Pinning Service API. `on` gives the same client of another peer. */
export function serviceOf(peer, token) {
  const call = clientOf(peer.urls.pinning, bearer(token))
  const post = ({ cid }, details = {}, old = undefined) =>
    call(`POST /pins${old ? `/${old.requestid}` : ''}`, JSON.stringify({ cid: String(cid), ...details }))
  const get = async ({ requestid }) => (await call(`GET /pins/${requestid}`)).json
  const list = async (query = '') =>
    (await call(`GET /pins?status=queued,pinning,pinned,failed&limit=1000&${query}`)).json
  async function add(...args) {
    const { status, json } = await post(...args)
    expect(status, JSON.stringify(json)).toBe(202)
    return json
  }
  return {
    ...{ token, call, post, add, get, list },
    on: (other) => serviceOf(other, token),
    remove: async ({ requestid }) => (await call(`DELETE /pins/${requestid}`)).status,
    names: async (query) => (await list(query)).results.map(({ pin }) => pin.name).sort(),
    /** Adds a request, and waits for its status. */
    async reach(status, ...args) {
      const made = await add(...args)
      await eventually(async () => (await get(made)).status).toBe(status)
      return await get(made)
    },
  }
}

/** The admin's calls of a peer whose token is `ADMIN`. */
export function adminOf(peer) {
  const rest = restOf(peer.urls.api, bearer(ADMIN))
  return {
    ...rest,
    service: serviceOf(peer, ADMIN),
    async customer(name, quota) {
      const { json } = await rest.http(
        `POST /tokens?customer=${name}${quota === undefined ? '' : `&quota=${quota}`}`,
      )
      return { ...serviceOf(peer, json.token), id: json.id }
    },
    used: async () =>
      Object.fromEntries(
        linesOf(await rest.http('GET /customers')).map(({ customer, used }) => [customer, used]),
      ),
  }
}
