// Random edits of a mutable tree, and Kubo's MFS behind the calls of ours.
import { posix } from 'node:path'
import { noise } from '../testing/trees.js'

const { basename, dirname, join } = posix

/** Enough entries to pass a sharding threshold of some hundred bytes, and few enough to be under it. */
const [MANY, FEW] = [18, 3]

/**
 * Makes valid calls, as `[name, ...arguments]`, and keeps a plain model of the tree that they lead to. It fills and
 * empties each busy directory in turn. A source is `{ path, entry }`, and the first is a directory.
 */
export class RandomEdits {
  /** By path: `{ type, mode, bytes }`. */
  entries = new Map([['/', { type: 'directory' }]])
  busyDirectories = ['/', '/plain', '/dated']
  #random
  #sources
  #writes
  #steps = 0
  #turn = 0

  constructor(random, sources, { writes = false } = {}) {
    this.#random = random
    this.#sources = sources
    this.#writes = writes
  }

  next() {
    const step = this.#steps++
    if (step === 0) return this.#mkdir('/plain')
    if (step === 1) return this.#link(this.#sources[0], '/dated')
    const busy = this.busyDirectories[(this.#turn >> 1) % this.busyDirectories.length]
    const inside = this.#movable().filter((path) => dirname(path) === busy)
    const isFilling = this.#turn % 2 === 0
    if (isFilling ? inside.length >= MANY : inside.length <= FEW) this.#turn++
    for (;;) {
      const edit =
        this.#writes && this.#chance(0.4)
          ? this.#write()
          : this.#chance(0.25)
            ? this.#stray()
            : isFilling
              ? this.#add(busy)
              : this.#takeAway(this.#pick(inside))
      if (edit !== undefined) return edit
    }
  }

  grow(directory) {
    return this.#mkdir(join(directory, `grown ${this.#steps}`))
  }

  #stray() {
    return this.#chance(0.6)
      ? this.#add(this.#pick(this.#paths('directory')))
      : this.#takeAway(this.#pick(this.#movable()))
  }

  #add(directory) {
    const path = join(directory, this.#newName())
    const existing = this.#pick(this.#movable())
    return this.#pick([
      () => this.#link(this.#pick(this.#sources), path),
      () => this.#link(this.#pick(this.#sources), path),
      () => this.#mkdir(path),
      () => this.#mkdir(join(path, this.#newName()), { parents: true }),
      () => existing && this.#copy(existing, path),
      () => existing && this.#move(existing, path, path),
    ])()
  }

  #takeAway(path) {
    if (path === undefined) return undefined
    const [directory, file] = [this.#pick(this.#paths('directory')), this.#pick(this.#paths('file'))]
    const into = join(directory, basename(path))
    const source = this.#pick(this.#sources)
    return this.#pick([
      () => this.#remove(path),
      () => this.#remove(path),
      () => this.#remove(path),
      () =>
        this.entries.has(into)
          ? undefined
          : this.#move(path, this.#pick([directory, join(directory, '/')]), into),
      () => file && this.#move(path, file, file),
      () => file && this.#link(source, file, { overwrite: true }),
    ])()
  }

  #write() {
    const known = this.#chance(0.7) ? this.#pick(this.#paths('file')) : undefined
    const path = known ?? join(this.#pick(this.#paths('directory')), this.#newName())
    const { bytes: before = Buffer.alloc(0), mode } = this.entries.get(path) ?? {}
    const truncate = this.#chance(0.15)
    const old = truncate ? Buffer.alloc(0) : before
    const offset = this.#pick([
      0,
      old.length,
      this.#below(old.length),
      this.#below(old.length),
      old.length + this.#below(5000),
    ])
    const content = noise(`write ${this.#steps}`, 1 + this.#below(this.#pick([50, 3000, 30_000])))
    const bytes = Buffer.concat([old], Math.max(old.length, offset + content.length))
    bytes.set(content, offset)
    this.entries.set(path, { type: 'file', mode, bytes })
    return ['write', path, content, { offset, truncate, create: true }]
  }

  #mkdir(path, options = {}) {
    for (let made = path; !this.entries.has(made); made = dirname(made))
      this.entries.set(made, { type: 'directory' })
    return ['mkdir', path, options]
  }

  #link({ path, entry }, to, options = {}) {
    this.entries.set(to, entry)
    return ['cp', path, to, options]
  }

  #copy(from, to) {
    for (const path of this.#beneath(from))
      this.entries.set(to + path.slice(from.length), this.entries.get(path))
    return ['cp', from, to, {}]
  }

  /** Leaves out the two moves that Kubo gets wrong: into the entry itself, and between directories of one name. */
  #move(from, given, to) {
    const [fromEnd, toEnd] = [from, to].map((path) => join(basename(dirname(path)), basename(path)))
    if (`${to}/`.startsWith(`${from}/`) || fromEnd === toEnd) return undefined
    this.#copy(from, to)
    this.#remove(from)
    return ['mv', from, given]
  }

  #remove(path) {
    for (const gone of this.#beneath(path)) this.entries.delete(gone)
    return ['rm', path, { recursive: true }]
  }

  #beneath = (top) => [...this.entries.keys()].filter((path) => `${path}/`.startsWith(`${top}/`))
  #paths = (type) => [...this.entries.keys()].filter((path) => this.entries.get(path).type === type)
  #movable = () => [...this.entries.keys()].filter((path) => !this.busyDirectories.includes(path))
  #newName = () => `${this.#pick(['n', 'Z', 'é', '😀', 'a b&'])}${'x'.repeat(this.#below(12))}${this.#steps}`
  #below = (limit) => Math.floor(this.#random() * limit)
  #pick = (choices) => choices[this.#below(choices.length)]
  #chance = (share) => this.#random() < share
}

/** The MFS of a running daemon. */
export function kuboTree(kubo) {
  const callOf = (name, paths, options = {}) =>
    `files/${name}?${new URLSearchParams([...paths.map((path) => ['arg', path]), ...Object.entries(options)])}`
  const stat = async (path) => (await kubo.rpc(callOf('stat', [path])))[0]
  return {
    mkdir: (path, options) => kubo.rpc(callOf('mkdir', [path], options)),
    cp: (from, to, { overwrite = false }) => kubo.rpc(callOf('cp', [from, to], { force: overwrite })),
    mv: (from, to) => kubo.rpc(callOf('mv', [from, to])),
    rm: (path, options) => kubo.rpc(callOf('rm', [path], options)),
    write: (path, content, options) => kubo.rpc(callOf('write', [path], options), content),
    root: async () => (await stat('/')).Hash,
    async stat(path) {
      const { Hash, Type, Mode } = await stat(path)
      return { cid: Hash, type: Type, mode: Mode && Number.parseInt(Mode, 8) & 0o777 }
    },
    async *cat(path) {
      yield await kubo.rpcBytes(callOf('read', [path]))
    },
    async *ls(path) {
      const [{ Entries }] = await kubo.rpc(callOf('ls', [path]))
      yield* (Entries ?? []).map(({ Name }) => ({ name: Name }))
    },
  }
}
