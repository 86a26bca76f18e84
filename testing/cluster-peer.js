// A peer of a cluster as a real process, driven over HTTP and inspected on its disk.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, existsSync, openSync, readFileSync, writeFileSync } from 'node:fs'
import { request as send } from 'node:http'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { base32upper } from 'multiformats/bases/base32'
import { stringify } from 'smol-toml'
import { PROJECT } from '../scripts/project.js'
import { carOf } from './cluster-files.js'
import { freePort } from './ports.js'

const ADMIN_TOKEN = 'the-token-of-the-admin'
const LISTENERS = ['api', 'pinning', 'peers', 'gateway']

/** Repeats a check until it passes. The deadline only ends a hang, with the last failure. */
export async function eventually(check, deadline = 120_000) {
  for (const end = Date.now() + deadline; ; await sleep(200)) {
    try {
      return await check()
    } catch (error) {
      if (Date.now() > end) throw error
    }
  }
}

export const linesIn = (text) => text.split('\n').flatMap((line) => (line === '' ? [] : JSON.parse(line)))

/** The part of a query that puts a pin on just these peers. */
export const on = (...holders) =>
  `replication=${holders.length}&user-allocations=${holders.map(({ id }) => id)}`

/** The request that uploads a file, and its options. `terms` is a query, such as `replication=2`. */
export async function uploadOf(file, terms) {
  const form = new FormData()
  form.append('file', new Blob([await carOf(file)]), 'file.car')
  const encoded = new Response(form)
  const options = { type: encoded.headers.get('content-type'), body: await buffer(encoded.body) }
  return [`POST /add?format=car&stream-channels=false&${terms}`, options]
}

export class PeerProcess {
  #folder
  #firstPort
  #settings
  #child

  /** `settings` are those of its TOML file. */
  static async create(folder, name, settings) {
    const peer = Object.assign(new PeerProcess(), { name })
    peer.#folder = folder
    peer.#firstPort = await freePort(LISTENERS.length)
    peer.#settings = { name, data: name, secret: 'the-secret-of-the-peers', token: ADMIN_TOKEN, ...settings }
    return peer
  }

  get isRunning() {
    return this.#child?.exitCode === null && this.#child.signalCode === null
  }

  get log() {
    return readFileSync(join(this.#folder, `${this.name}.log`), 'utf8')
  }

  /** Resolves once it has joined. `release` is the command of a version that has no gateway. */
  async start(release) {
    const listeners = release ? LISTENERS.slice(0, -1) : LISTENERS
    const listen = Object.fromEntries(listeners.map((name, at) => [name, this.#firstPort + at]))
    const config = join(this.#folder, `${this.name}.toml`)
    writeFileSync(config, stringify({ ...this.#settings, listen }))
    const program = release ?? join(PROJECT, 'packages/cli/bin/stowage.js')
    const log = openSync(join(this.#folder, `${this.name}.log`), 'a')
    this.#child = spawn(process.execPath, [program, 'cluster', 'start', '--config', config], {
      env: { NODE_COMPILE_CACHE: process.env.NODE_COMPILE_CACHE },
      stdio: ['ignore', log, log],
    })
    closeSync(log)
    this.exited = once(this.#child, 'exit')
    for (; this.isRunning; await sleep(50)) {
      const { status, text } = await this.call('api', 'GET /id')
      if (status === 200) return void Object.assign(this, { id: JSON.parse(text).id })
    }
    throw new Error(`Peer ${this.name} has not started:\n${this.log.slice(-2000)}`)
  }

  signal(name) {
    this.#child.kill(name)
  }

  async kill(signal = 'SIGKILL') {
    this.#child?.kill(signal)
    await this.exited
  }

  /** Sends a request such as `GET /id` to a listener. The status is 0 if no whole answer has come. */
  async call(listener, request, { token = ADMIN_TOKEN, body, type = 'application/json' } = {}) {
    const [method, path] = request.split(' ')
    const port = this.#firstPort + LISTENERS.indexOf(listener)
    const headers = { authorization: `Bearer ${token}`, ...(body !== undefined && { 'content-type': type }) }
    try {
      // `fetch` would hide the trailer that tells of a listing's failure.
      const response = await new Promise((resolve, reject) =>
        send({ host: '127.0.0.1', port, method, path, headers }, resolve).on('error', reject).end(body),
      )
      const bytes = await buffer(response)
      const failure = response.trailers['x-stream-error']
      return failure
        ? { status: 0, text: failure }
        : { status: response.statusCode, bytes, text: String(bytes) }
    } catch (error) {
      return { status: 0, text: String(error) }
    }
  }

  /** The lines of JSON that a request is answered with. It rejects unless the request succeeds. */
  async ask(listener, request, options) {
    const { status, text } = await this.call(listener, request, options)
    if (status < 200 || status > 299) throw new Error(`${request} on ${this.name} gave ${status}: ${text}`)
    return linesIn(text)
  }

  /** Where flatfs keeps a block. */
  pathOf({ cid }) {
    const key = base32upper.baseEncode(cid.multihash.bytes)
    return join(this.#folder, this.name, 'repo/blocks', key.slice(-3, -1), `${key}.data`)
  }

  /** Whether every block of a file is on its disk, with the right bytes. */
  hasWhole({ blocks }) {
    return blocks.every((block) => {
      try {
        return readFileSync(this.pathOf(block)).equals(block.bytes)
      } catch (error) {
        if (error.code === 'ENOENT') return false
        throw error
      }
    })
  }

  hasAnyOf({ blocks }) {
    return blocks.some((block) => existsSync(this.pathOf(block)))
  }
}
