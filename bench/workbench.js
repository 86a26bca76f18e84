import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readdirSync, rmSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { STORES } from './cases.js'
import { SLOW_DISK } from './programs.js'

const LARGE_FILE = 64 * 1024

/** Takes samples in a temporary folder, each on a disk that has nothing left to write. */
export class Workbench {
  #root
  #scale
  #signal
  #filled = new Set()
  #samples = 0

  constructor(parent, scale, signal) {
    this.#root = mkdtempSync(join(parent, 'stowage-bench-'))
    this.#scale = scale
    this.#signal = signal
  }

  async sample(given) {
    const work = { ...given, input: given.input && (await this.#store(given.input)) }
    if (work.from !== undefined) return this.#run(work, await this.#store(work.from))
    const folder = join(this.#root, String(this.#samples++))
    if (work.prepare !== undefined) await this.#run({ ...work, ...work.prepare }, folder)
    const sample = await this.#run(work, folder)
    if (work.hasFewFiles) rmSync(folder, { recursive: true })
    // Emptied, not removed: ext4 steps over inodes freed in the last minutes, which slows whoever writes next.
    else if (work.size >= LARGE_FILE) {
      for (const name of readdirSync(folder, { recursive: true }))
        if (name.endsWith('.data')) truncateSync(join(folder, name))
    }
    return sample
  }

  remove() {
    rmSync(this.#root, { recursive: true, force: true, maxRetries: 5 })
  }

  async #store(name) {
    const folder = join(this.#root, name)
    if (!this.#filled.has(name)) await this.#run({ ...STORES[name], call: 'putMany' }, folder)
    this.#filled.add(name)
    return folder
  }

  async #run(work, folder) {
    const scaled = (number, least) => number && Math.max(least, Math.round(number * this.#scale))
    const task = JSON.stringify({
      ...work,
      folder,
      count: scaled(work.count, 1),
      keys: scaled(work.keys, 100),
    })
    const [command, ...args] = [...(work.slow ? SLOW_DISK : []), work.node ?? process.execPath, '--expose-gc']
    spawnSync('sync')
    const sample = join(import.meta.dirname, 'sample.js')
    return JSON.parse(await outputOf(command, [...args, sample, task], this.#signal))
  }
}

/** Runs a program in a process group of its own, so that an abort also ends the servers that it has started. */
async function outputOf(command, args, signal) {
  signal.throwIfAborted()
  const child = spawn(command, args, { detached: true, stdio: ['ignore', 'pipe', 'pipe'] })
  const endGroup = () => {
    try {
      if (child.pid !== undefined) process.kill(-child.pid, 'SIGKILL')
    } catch (error) {
      if (error.code !== 'ESRCH') throw error
    }
  }
  signal.addEventListener('abort', endGroup)
  child.once('exit', endGroup)
  try {
    const [stdout, stderr, [code]] = await Promise.all([
      text(child.stdout),
      text(child.stderr),
      once(child, 'close'),
    ])
    if (code !== 0) throw new Error(`A sample failed: ${args.at(-1)}\n${stderr}`)
    return stdout
  } finally {
    signal.removeEventListener('abort', endGroup)
  }
}
