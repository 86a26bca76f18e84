import { spawnSync } from 'node:child_process'
import { readFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { tempFolder } from '../testing/folders.js'
import { run, start } from '../testing/processes.js'
import { describeWithProgram } from '../testing/requirements.js'
import { KUBO } from './programs.js'

export function describeWithKubo(name, body) {
  const found = spawnSync(KUBO, ['version'], { env: { IPFS_TELEMETRY: 'off', HOME: tmpdir() } }).status === 0
  describeWithProgram(name, { found, install: 'npm run install-kubo (needs Go)' }, body)
}

/** Kubo on one repo, always offline. */
export class Kubo {
  constructor(path) {
    this.path = path
    this.env = { IPFS_PATH: path, IPFS_TELEMETRY: 'off', HOME: tempFolder() }
  }

  static async init(...profiles) {
    const kubo = new Kubo(join(tempFolder(), 'repo'))
    await kubo.text('init', `--profile=${['test', ...profiles].join(',')}`)
    return kubo
  }

  async bytes(...args) {
    const options = { env: this.env, encoding: 'buffer', maxBuffer: 64 * 1024 * 1024 }
    return new Uint8Array((await run(KUBO, ['--offline', ...args], options)).stdout)
  }

  async text(...args) {
    return new TextDecoder().decode(await this.bytes(...args)).trim()
  }

  async lines(...args) {
    return (await this.text(...args)).split('\n').sort()
  }

  async json(...args) {
    return JSON.parse(await this.text(...args, '--enc=json'))
  }

  /** The test profile binds to loopback and has no peers to contact. */
  async daemon() {
    await this.text('config', 'profile', 'apply', 'test')
    await this.text('config', '--json', 'DNS.Resolvers', '{}')
    const daemon = start(KUBO, ['daemon', '--offline'], { env: this.env })
    while ((await daemon.nextLine()) !== 'Daemon is ready');
    return daemon
  }

  /** Calls the RPC of the running daemon, with `content` as its file. */
  async rpcBytes(call, content) {
    const [, port] = /^\/ip4\/127\.0\.0\.1\/tcp\/(\d+)/.exec(readFileSync(join(this.path, 'api'), 'utf8'))
    const body = content === undefined ? undefined : new FormData()
    body?.append('file', new Blob([content]))
    const response = await fetch(`http://127.0.0.1:${port}/api/v0/${call}`, { method: 'POST', body })
    const answer = Buffer.from(await response.arrayBuffer())
    if (!response.ok) throw new Error(`${call}: ${answer}`)
    return answer
  }

  /** The same, for an answer that is lines of JSON. */
  async rpc(call, content) {
    return String(await this.rpcBytes(call, content))
      .split('\n')
      .filter(Boolean)
      .map(JSON.parse)
  }
}
