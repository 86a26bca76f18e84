import { createCipheriv, createHash } from 'node:crypto'
import {
  chmodSync,
  lstatSync,
  lutimesSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs'
import { join } from 'node:path'

/** The first bytes of the ChaCha20 stream whose key is the SHA-256 of a seed, as Kubo's tests make them. */
export function* noisePieces(seed, length) {
  const cipher = createCipheriv('chacha20', createHash('sha256').update(seed).digest(), Buffer.alloc(16))
  const zeros = Buffer.alloc(Math.min(length, 1_000_000))
  for (let left = length; left > 0; left -= zeros.length) yield cipher.update(zeros.subarray(0, left))
}

export const noise = (seed, length) => Buffer.concat([...noisePieces(seed, length)])

const NAMES = [
  'a',
  'B',
  'ą ę',
  '日本',
  '\u{1f600}',
  '\uff21',
  '.hidden',
  '%2F',
  'back\\slash',
  '-dash',
  'x'.repeat(100),
]

/** Makes a folder of files, empty ones, symlinks and folders, with modes and times. */
export function randomTree(path, random, depth = 2) {
  const below = (limit) => Math.floor(random() * limit)
  const pick = (items) => items[below(items.length)]
  const date = (at) => lutimesSync(at, 1, 1 + below(2e9) + pick([0, 0.5]))
  mkdirSync(path)
  for (let n = pick([0, 3, 8, 30].slice(depth === 2 ? 2 : 0)); n > 0; n--) {
    const at = join(path, `${pick(NAMES)}${n}`)
    const kind = random()
    if (kind < 0.15 && depth > 0) randomTree(at, random, depth - 1)
    else if (kind < 0.25) symlinkSync(pick(['a1', '../elsewhere', '/é']), at)
    else {
      writeFileSync(at, noise(`${below(20)}`, pick([0, 1, 1000, 1024, below(30_000)])))
      chmodSync(at, pick([0o644, 0o600, 0o755]))
    }
    date(at)
  }
  chmodSync(path, pick([0o755, 0o700]))
  date(path)
  return path
}

/** All that a copy should have alike. */
export function treeAt(path, { metadata = true } = {}) {
  const stat = lstatSync(path)
  const content = stat.isSymbolicLink()
    ? { target: readlinkSync(path) }
    : stat.isFile()
      ? createHash('sha1').update(readFileSync(path)).digest('hex')
      : Object.fromEntries(readdirSync(path).map((name) => [name, treeAt(join(path, name), { metadata })]))
  return metadata ? { content, mode: stat.mode, mtime: stat.mtimeMs } : content
}
