import { createHash } from 'node:crypto'
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { seededRandom } from './seeded-random.js'

/** Runs each write's rename, and each step of an `inOrder`, as a call of its own, so that something can happen in between. */
export async function inSingleSteps(calls, run) {
  if (calls[0]?.op === 'inOrder') {
    for (const step of calls[0].calls) {
      const [outcome] = await inSingleSteps([step], run)
      if (outcome === null || outcome instanceof Error) return [outcome]
    }
    return [true]
  }
  const outcomes = await run(calls.map((call) => (call.op === 'write' ? { ...call, to: undefined } : call)))
  const due = [...calls.keys()].filter(
    (at) => calls[at].op === 'write' && calls[at].to && outcomes[at] === true,
  )
  if (due.length === 0) return outcomes
  const renames = due
    .map((at) => calls[at])
    .map(({ path, to, flush }) => ({ op: 'rename', path, to, replace: flush }))
  for (const [n, outcome] of (await run(renames)).entries()) outcomes[due[n]] = outcome
  return outcomes
}

const SECTOR = 64

// A file is { bytes, flushed }, and has `safe`, the bytes of its last flush, while it has changes in place that are
// not flushed. A folder is { names, durable }: two maps of names to files and folders.
const newFolder = () => ({ names: new Map(), durable: new Map() })

/** A real folder as it stands, with all of it taken for flushed. */
function scan(path) {
  const entries = readdirSync(path, { withFileTypes: true }).map((entry) => {
    const at = join(path, entry.name)
    return [entry.name, entry.isDirectory() ? scan(at) : { bytes: readFileSync(at), flushed: true }]
  })
  return { names: new Map(entries), durable: new Map(entries) }
}

/**
 * What becomes of all that was not flushed. `name` is told whether the change adds, replaces or removes a
 * name, and `share` gives the part of a file's bytes that is kept.
 */
export const FATES = {
  killed: { name: () => true, share: () => 1 },
  'nothing kept': { name: () => false, share: () => 0 },
  'names kept without data': { name: () => true, share: () => 0 },
  'removals undone, files torn': { name: (change) => change !== 'remove', share: () => 0.5 },
  'only removals kept': { name: (change) => change === 'remove', share: () => 0 },
}

/**
 * Stands at the seam, and knows at each step what a power cut could leave of a folder. What the folder holds at
 * first is safe. Later, a file's bytes are safe once it is flushed, and a name once its folder is. It sees nothing
 * outside the seam, and keeps no modes, times or links.
 *
 * The calls still run on the real disk, one at a time, and those of one list in a seeded order.
 */
export class SimulatedDisk {
  /** Called after each change. */
  onStep = () => {}
  /** Picks the flushes that are to have no effect, as if the code had none there. */
  skips = (_call) => false
  #top
  #turn = Promise.resolve()

  constructor(root, real, { seed = 1, syncfs = false } = {}) {
    Object.assign(this, { root, real, syncfs, random: seededRandom(seed) })
    this.#top = scan(root)
    this.fates = { ...FATES, 'some kept': { name: () => this.random() < 0.5, share: this.random } }
  }

  run(calls) {
    return inSingleSteps(calls, async (steps) => {
      const order = steps.map((_, at) => ({ at, rank: this.random() })).sort((a, b) => a.rank - b.rank)
      const outcomes = []
      for (const { at } of order) {
        this.#turn = this.#turn.then(() => this.#step(steps[at]))
        outcomes[at] = await this.#turn
      }
      return outcomes
    })
  }

  /** The files and folders after a crash, as sorted `[path, bytes]`, where a folder has no bytes. */
  image(fate, folder = this.#top, prefix = '') {
    const isKept = keptChanges(folder, fate)
    return [...new Set([...folder.names.keys(), ...folder.durable.keys()])].sort().flatMap((name) => {
      const kept = (isKept(name) ? folder.names : folder.durable).get(name)
      if (kept === undefined) return []
      if (kept.names) return [[prefix + name], ...this.image(fate, kept, `${prefix}${name}/`)]
      if (kept.safe) return [[prefix + name, torn(kept, fate, this.random)]]
      const length = kept.flushed ? kept.bytes.length : Math.floor(fate.share() * kept.bytes.length)
      return [[prefix + name, kept.bytes.subarray(0, length)]]
    })
  }

  /** The way to go on elsewhere from this moment, as if the process had been killed and the machine had not. */
  fork() {
    const [top, image] = [structuredClone(this.#top), this.image(FATES.killed)]
    return (root) => {
      restore(image, root)
      const disk = new SimulatedDisk(root, this.real, { syncfs: this.syncfs })
      disk.#top = top
      return disk
    }
  }

  async #step(call) {
    if (call.op === 'flushAll' && !this.syncfs) return false
    const [outcome] = call.op.startsWith('flush') ? [true] : await this.real([{ ...call, flush: false }])
    const isRead = /^(read|size|stat|list)/.test(call.op)
    if (isRead || outcome === null || outcome === false || outcome instanceof Error) return outcome
    if (!call.op.startsWith('flush')) this.#change(call)
    if (call.flush) this.onStep()
    if ((call.flush || call.op.startsWith('flush')) && !this.skips(call))
      flush(call.op === 'flushAll' ? this.#top : this.#find(call.path), call.op === 'flushAll')
    this.onStep()
    return outcome
  }

  #change({ op, path, to, bytes, offset, length }) {
    const set = (path, node) => {
      const cut = path.lastIndexOf('/')
      const [parent, name] = [this.#find(path.slice(0, cut)), path.slice(cut + 1)]
      if (node === undefined) parent?.names.delete(name)
      else parent.names.set(name, node)
    }
    const node = this.#find(path)
    if (op === 'write') set(path, { bytes: new Uint8Array(bytes), flushed: false })
    if (op === 'append') Object.assign(node, { bytes: Buffer.concat([node.bytes, bytes]), flushed: false })
    if (op === 'writeAt' || op === 'truncate') {
      node.safe ??= node.flushed ? node.bytes : new Uint8Array()
      node.bytes = resized(node.bytes, length ?? Math.max(node.bytes.length, offset + bytes.length))
      if (op === 'writeAt') node.bytes.set(bytes, offset)
    }
    if (op === 'mkdir') set(path, newFolder())
    if (op === 'rename') set(to, node)
    if (op === 'removeTree') empty(node)
    if (['rename', 'unlink', 'rmdir', 'removeTree'].includes(op)) set(path, undefined)
  }

  #find(path) {
    const names = path.slice(this.root.length).split('/').slice(1)
    return names.reduce((folder, name) => folder?.names.get(name), this.#top)
  }
}

function resized(bytes, length) {
  const copy = new Uint8Array(length)
  copy.set(bytes.subarray(0, length))
  return copy
}

/** Each sector of a file is as it was last flushed or as it is now, whatever the order of the writes. So is its length. */
function torn({ safe, bytes }, fate, random) {
  const share = fate.share()
  const growth = (fate.name('resize') ? 1 : share) * (bytes.length - safe.length)
  const image = resized(safe, safe.length + Math.floor(growth))
  for (let at = 0; at < image.length; at += SECTOR)
    if (random() < share) image.set(bytes.subarray(at, Math.min(at + SECTOR, image.length)), at)
  return image
}

/** Tells whether a crash keeps the change to a name. A rename within the folder is kept whole, or not at all. */
function keptChanges({ names, durable }, fate) {
  const decided = new Map()
  return function isKept(name) {
    const [now, before] = [names.get(name), durable.get(name)]
    if (now === before) return true
    const [newName] = (now === undefined && [...names].find(([, node]) => node === before)) || []
    if (newName !== undefined) return isKept(newName)
    if (!decided.has(name)) decided.set(name, fate.name(!now ? 'remove' : !before ? 'add' : 'replace'))
    return decided.get(name)
  }
}

/** A tree is removed name by name, so a crash can leave any part of it. */
function empty(node) {
  for (const child of node?.names?.values() ?? []) empty(child)
  node?.names?.clear()
}

function flush(node, deep) {
  if (node === undefined) return
  if (!node.names) Object.assign(node, { flushed: true, safe: undefined })
  else {
    node.durable = new Map(node.names)
    if (deep) for (const child of node.names.values()) flush(child, true)
  }
}

export function restore(image, root) {
  for (const [path, bytes] of image) {
    if (bytes === undefined) mkdirSync(join(root, path))
    else writeFileSync(join(root, path), bytes)
  }
  return root
}

/** Equal for images that differ only within a staging area, which opening a store empties unread. */
export function fingerprint(image) {
  const hash = createHash('sha256')
  for (const [path, bytes = ''] of image) {
    hash.update(/temp\//.test(path) ? '' : `${path} ${bytes.length}`).update(/temp\//.test(path) ? '' : bytes)
  }
  return hash.update(String(image.some(([path, bytes]) => bytes && /temp\//.test(path)))).digest('hex')
}
