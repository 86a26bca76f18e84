import { cpSync, existsSync } from 'node:fs'
import { join } from 'node:path'
import { tempFolder } from '../testing/folders.js'
import { start } from '../testing/processes.js'
import { describeWithProgram } from '../testing/requirements.js'
import { ENGINES } from './programs.js'

export function describeWithEngines(name, body) {
  describeWithProgram(
    name,
    { found: existsSync(ENGINES), install: 'npm run install-engines (needs Go)' },
    body,
  )
}

const base64 = (bytes) => (bytes === undefined ? null : Buffer.from(bytes).toString('base64'))

/** goleveldb, pebble or badger on one folder, in a process that ends with the running test. Keys are strings. */
export class Engine {
  #process

  constructor(process, name, path) {
    this.#process = process
    this.name = name
    this.path = path
    // A command may be on its way when the test kills the process. Its missing answer reports that.
    process.child.stdin.on('error', () => {})
  }

  /** `name` is 'leveldb', 'pebble', 'pebble1' (its release 1.1) or 'badger'. `format` is pebble's format major version. */
  static async open(name, { path = join(tempFolder(), name), tiny = true, format = 0, option = '' } = {}) {
    const env = { GOLOG_LOG_LEVEL: 'error' }
    const process = start(ENGINES, [`-tiny=${tiny}`, `-format=${format}`, `-option=${option}`, name, path], {
      env,
    })
    await process.nextLine()
    return new Engine(process, name, path)
  }

  /** What the engine itself finds in a folder. It opens a copy, because it repairs what it opens. */
  static async dumpOfCopy(name, folder, options = {}) {
    const path = join(tempFolder(), name)
    cpSync(folder, path, { recursive: true })
    const engine = await Engine.open(name, { ...options, path })
    const entries = await engine.dump()
    await engine.kill()
    return entries
  }

  async #run(op, fields = {}) {
    this.#process.send(JSON.stringify({ op, ...fields }))
    return JSON.parse(await this.#process.nextLine())
  }

  /** `ttl` is in seconds, and only for badger. */
  put = (key, value, { ttl = 0 } = {}) => this.#run('put', { key, value: base64(value), ttl })
  delete = (key) => this.#run('delete', { key })
  /** Takes pairs of a key and a value. A pair without a value deletes its key. */
  batch = (pairs) =>
    this.#run('batch', { entries: pairs.map(([key, value]) => ({ key, value: base64(value) })) })
  /** Until this call, pebble may have an acknowledged write only in its memory. */
  sync = () => this.#run('sync')
  flush = () => this.#run('flush')
  compact = (from = '', to = '') => this.#run('compact', { from, to })
  /** Collects badger's value log. The other engines do nothing. */
  gc = () => this.#run('gc')
  /** A higher `format` upgrades a pebble store. */
  reopen = ({ format = 0 } = {}) => this.#run('reopen', { format })
  /** `levels` counts the tables of each level, and `moved` counts badger's move keys. */
  stats = () => this.#run('stats')
  /** Makes a call of pebble's own. engines/pebble-features.go lists these, and the values of `option`. */
  call = (call, { value, entries = [], ...fields } = {}) =>
    this.#run('call', {
      call,
      ...fields,
      value: base64(value),
      entries: entries.map(([key, value]) => ({ key, value: base64(value) })),
    })
  kill = () => this.#process.kill()

  /** A map of all keys to their values, in key order. */
  async dump() {
    const entries = await this.#run('dump')
    return new Map(entries.map(({ key, value }) => [key, new Uint8Array(Buffer.from(value, 'base64'))]))
  }

  async close() {
    this.#process.child.stdin.end()
    const [status] = await this.#process.exited
    if (status !== 0) throw new Error(`The engine on ${this.path} ended with status ${status}`)
  }
}
