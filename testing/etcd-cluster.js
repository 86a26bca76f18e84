import { execFile, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { freePort, startRelay } from './ports.js'

/** Such as `3.7`. Without it, the tests take any version that is on the path. */
const VERSION = process.env.STOWAGE_ETCD_VERSION
const [program, install] =
  VERSION === '3.7'
    ? [
        join(import.meta.dirname, '../.tools/etcd-3.7'),
        'npm run install-etcd (needs Go), and apt-get install etcd-client',
      ]
    : ['etcd', 'apt-get install etcd-server etcd-client']

export const ETCD = {
  found: spawnSync(program, ['--version']).status === 0 && spawnSync('etcdctl', ['version']).status === 0,
  install,
}

const env = { PATH: process.env.PATH }

class Member {
  log = ''
  #child
  #exited

  constructor(fields) {
    Object.assign(this, fields)
  }

  get isRunning() {
    return this.#child?.exitCode === null && this.#child.signalCode === null
  }

  async start() {
    const from = this.log.length
    this.#child = spawn(program, this.flags, { env, stdio: ['ignore', 'ignore', 'pipe'] })
    this.#exited = once(this.#child, 'exit')
    this.#child.stderr.on('data', (text) => {
      this.log += text
    })
    while (!this.log.includes('ready to serve client requests', from)) {
      if (!this.isRunning) throw new Error(`etcd has ended:\n${this.log.slice(-2000)}`)
      await sleep(25)
    }
    const running = /etcd.version\W+([\d.]+)/i.exec(this.log)?.[1]
    if (VERSION && !running?.startsWith(`${VERSION}.`))
      throw new Error(`STOWAGE_ETCD_VERSION asks for etcd ${VERSION}, but ${program} is ${running}.`)
  }

  signal(name) {
    this.#child.kill(name)
  }

  async kill() {
    this.#child?.kill('SIGKILL')
    await this.#exited
  }

  /** Through etcd's JSON gateway, which shares no code with the store. */
  async post(path, body = {}) {
    const options = { method: 'POST', body: JSON.stringify(body), signal: AbortSignal.timeout(5000) }
    return await (await fetch(`${this.url}/v3/${path}`, options)).json()
  }
}

/** Real members on loopback. With several, they reach each other through relays, by which one can be cut off. */
export async function startEtcd({ size = 1, flags = [], scheme = 'http', parent = tmpdir() } = {}) {
  const folder = mkdtempSync(join(parent, 'stowage-etcd-'))
  const members = []
  for (let n = 0; n < size; n++) {
    const [port, peerPort] = [await freePort(), await freePort()]
    const url = `${scheme}://127.0.0.1:${port}`
    members.push(new Member({ name: `m${n}`, port, url, peerPort, relay: await startRelay(peerPort) }))
  }
  for (const member of members) {
    member.flags = [
      ...[`--name=${member.name}`, `--data-dir=${join(folder, member.name)}`],
      ...[`--listen-client-urls=${member.url}`, `--advertise-client-urls=${member.url}`],
      ...[
        `--listen-peer-urls=http://127.0.0.1:${member.peerPort}`,
        `--initial-advertise-peer-urls=${member.relay.url}`,
      ],
      `--initial-cluster=${members.map(({ name, relay }) => `${name}=${relay.url}`)}`,
      ...flags,
    ]
  }

  const cluster = {
    members,
    endpoints: members.map(({ url }) => url),
    ctl: async (...args) =>
      (await promisify(execFile)('etcdctl', [`--endpoints=${cluster.endpoints}`, ...args], { env })).stdout,
    async leader(among = members) {
      for (; ; await sleep(50)) {
        for (const member of among.filter(({ isRunning }) => isRunning)) {
          const { header, leader } = await member.post('maintenance/status')
          if (leader !== undefined && leader === header.member_id) return member
        }
      }
    },
    /** Cuts a member off from the others, but not from clients. Without one, mends the network. */
    isolate(lonely) {
      for (const { relay } of members) {
        const isCut = (greeting) => relay === lonely.relay || greeting.includes(`${lonely.relay.url}\r\n`)
        relay.passes = (_, greeting) => lonely === undefined || !isCut(greeting) || 'cut'
      }
    },
    async stop() {
      await Promise.all(members.map((member) => member.kill()))
      for (const { relay } of members) relay.close()
      rmSync(folder, { recursive: true, force: true })
    },
  }
  try {
    await Promise.all(members.map((member) => member.start()))
  } catch (error) {
    await cluster.stop()
    throw error
  }
  return cluster
}
