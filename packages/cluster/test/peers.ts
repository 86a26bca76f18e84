import { once } from 'node:events'
import { createServer, request } from 'node:http'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { EtcdDatastore } from '@stowage/datastore-etcd'
import { Repo } from '@stowage/repo'
import { expect, onTestFinished } from 'vitest'
import { all } from '../../../testing/data.js'
import { uniquePrefix } from '../../../testing/etcd.js'
import { tempFolder } from '../../../testing/folders.js'
import { freePort } from '../../../testing/ports.js'
import { clientOf } from '../../http/test/client.js'
import { startPeer } from '../src/index.js'

export const SECRET = 'a-secret-that-all-peers-share'
/** `hello world` and a newline. */
export const HELLO = 'QmT78zSuBmuS4z925WZfrqQ1qHaJ56DQaTfyMUF7F8ff5o'

export const linesOf = ({ text }) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line))
export const eventually = (read) => expect.poll(read, { timeout: 40_000, interval: 100 })

/** Each part is `[name, content, type]`. */
export async function formOf(...parts) {
  const form = new FormData()
  for (const [name, content, type] of parts) form.append('file', new Blob([content], { type }), name)
  const message = new Response(form)
  return [Buffer.from(await message.arrayBuffer()), { 'content-type': message.headers.get('content-type') }]
}

/** The calls of a peer's REST API. */
export function restOf(url, headers, tls) {
  const http = clientOf(url, headers, tls)
  const peerMap = async (cid) => Object.values((await http(`GET /pins/${cid}`)).json.peer_map)
  return {
    http,
    /** Resolves to the root. */
    async add(content, query = '') {
      const answer = await http(`POST /add?${query}`, ...(await formOf(['file', content])))
      expect([answer.status, answer.trailers], answer.text).toEqual([200, {}])
      return linesOf(answer).at(-1).cid
    },
    /** By the peers' names. */
    statusOf: async (cid) =>
      Object.fromEntries((await peerMap(cid)).map(({ peername, status }) => [peername, status])),
    holdersOf: async (cid) =>
      (await peerMap(cid))
        .filter(({ status }) => status === 'pinned')
        .map(({ peername }) => peername)
        .sort(),
    errorsOf: async (cid) => (await peerMap(cid)).map(({ error }) => error).join(''),
    pins: async () => linesOf(await http('GET /allocations')),
  }
}

/** A peer in this process, with a repo that the test can reach. `start` runs it again after `close`. */
export async function peerWith({ repoOptions, blocks, ...options } = {}) {
  const data = options.data ?? tempFolder()
  const repo = options.kubo ? undefined : new Repo(join(data, 'repo'), { sync: false, ...repoOptions })
  if (blocks !== undefined) await repo.init({}, { blocks })
  const peer = {
    ...{ data, repo, name: options.name ?? 'one' },
    async start(changes) {
      const listen = { api: '0', pinning: '0', peers: '0', ...(options.kubo && { proxy: '0' }) }
      const running = await startPeer({ data, repo, listen, name: peer.name, ...options, ...changes })
      onTestFinished(running.close)
      return Object.assign(peer, running, restOf(running.urls.api), {
        service: clientOf(running.urls.pinning),
      })
    },
    localPins: async () => (await all(repo.pins.ls())).map(({ cid }) => String(cid)).sort(),
  }
  return await peer.start()
}

/** A cluster whose peers are named by one letter each. `join` adds another. */
export async function clusterOn(etcd, names, options = {}) {
  const prefix = uniquePrefix()
  const peers = {}
  const join = async (name, { endpoints = etcd.endpoints, ...own } = {}) => {
    const store = new EtcdDatastore(endpoints, { prefix, timeout: 3000 })
    peers[name] = await peerWith({ name, etcd: store, secret: SECRET, peerTimeout: 4000, ...options, ...own })
    return Object.assign(peers[name], { store })
  }
  for (const name of names) await join(name)
  for (const peer of Object.values(peers))
    await eventually(async () => (await peer.http('GET /id')).json.cluster_peers.length).toBe(names.length)
  return Object.defineProperties(peers, { join: { value: join }, prefix: { value: prefix } })
}

/** Joins a peer that the others reach through `relay`, which is given the peer's port. */
export async function joinBehind(peers, name, relay) {
  const port = await freePort()
  return await peers.join(name, {
    advertise: await relay(port),
    listen: { api: '0', pinning: '0', peers: String(port) },
  })
}

export async function importInto(peer, pins) {
  const lines = pins.map(({ cid, fields }) => JSON.stringify({ cid: String(cid), ...fields }))
  expect((await peer.http('POST /allocations', lines.join('\n'))).json.imported).toBe(pins.length)
}

/**
 * Resolves to the URL of a relay to a server. `handle` gets each request's path, and calls `pass` to send it on.
 * The function that it gives to `pass` runs once the server has finished, before the client hears of that.
 */
export async function relayedBy(url, handle) {
  const relay = createServer((incoming, response) => {
    const { method, headers, url: path } = incoming
    async function pass(afterwards) {
      const [answer] = await once(incoming.pipe(request(url, { method, path, headers })), 'response')
      const body = await buffer(answer)
      await afterwards?.()
      response.writeHead(answer.statusCode, answer.headers).addTrailers(answer.trailers)
      response.end(body)
    }
    Promise.resolve(handle(path, pass, response)).catch(() => response.destroy())
  })
  await once(relay.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => relay.close().closeAllConnections())
  return `http://127.0.0.1:${relay.address().port}`
}

/** A peer's figure for Prometheus, by its name after `stowage_cluster_`. */
export const metricOf = async (peer, name) =>
  Number(new RegExp(`^stowage_cluster_${name} (.*)`, 'm').exec((await peer.http('GET /metrics')).text)[1])

/** To give as `onEvent`. Its `of` lists the events of a type. */
export function eventList() {
  const events = []
  return Object.assign((event) => void events.push(event), {
    of: (type) => events.filter((event) => event.type === type),
  })
}
