// The only library for this codec is no longer maintained.
import { textOfBytes } from '@stowage/datastore-core/internal'
import { fromHex } from 'multiformats/bytes'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { sha1 } from 'multiformats/hashes/sha1'
import type { Codec } from '../links.js'

const GIT_RAW = 0x78
const ID_BYTES = 20
const SPACE = 0x20

/** A git object with its header, as git hashes it. Only the fields that lead to links are decoded, under Kubo's names. */
export const gitRaw: Codec = {
  code: GIT_RAW,
  decode(bytes) {
    const end = bytes.indexOf(0)
    const [, type, size] =
      /^(blob|tree|commit|tag) (\d+)$/.exec(textOfBytes(bytes.subarray(0, Math.max(end, 0)))) ?? []
    const body = bytes.subarray(end + 1)
    if (type === 'tree') return treeOf(body)
    if (type === 'commit') return commitOf(headersOf(body, /^(author|committer) /))
    if (type === 'tag') return { object: onlyLink(headersOf(body, /^tagger /), 'object') }
    if (type === 'blob' && Number(size) <= body.length) return bytes
    throw new Error('it is not a git object')
  },
}

function linkTo(id: Uint8Array): CID {
  if (id.length === ID_BYTES) return CID.createV1(GIT_RAW, create(sha1.code, id))
  throw new Error(`it names a git object by ${id.length} bytes, not ${ID_BYTES}`)
}

/** Each entry is a mode, a space, a name, a zero and an id. A `Map` keeps them in order, whatever their names. */
function treeOf(body: Uint8Array): Map<string, { mode: string; hash: CID }> {
  const entries = new Map<string, { mode: string; hash: CID }>()
  for (let at = 0; ; ) {
    const space = body.indexOf(SPACE, at)
    const zero = space < 0 ? -1 : body.indexOf(0, space)
    // Kubo passes over an end that is cut before an id, so it may have pinned such a tree.
    if (zero < 0 || zero === body.length - 1) return entries
    const name = textOfBytes(body.subarray(space + 1, zero))
    const mode = textOfBytes(body.subarray(at, space))
    at = zero + 1 + ID_BYTES
    if (entries.has(name)) throw notForKubo('tree that has a name twice')
    entries.set(name, { mode, hash: linkTo(body.subarray(zero + 1, at)) })
  }
}

/** The lines before the message. One that continues another begins with a space. */
function headersOf(body: Uint8Array, person: RegExp): string[] {
  const lines = textOfBytes(body).split(/\r?\n/)
  const headers = lines.includes('') ? lines.slice(0, lines.indexOf('')) : lines
  if (headers.every((line) => !person.test(line) || hasAddress(line.split(' ')))) return headers
  throw notForKubo('object that names a person without an <address>')
}

function hasAddress(words: string[]): boolean {
  const start = words.findIndex((word) => word.startsWith('<'))
  return words.length > 2 && start > 0 && words.slice(start).some((word) => word.endsWith('>'))
}

/** Git takes these, but a pin of one would stop Kubo's GC. */
const notForKubo = (what: string): Error => new Error(`it is a git ${what}, which Kubo cannot decode`)

function commitOf(headers: string[]): unknown {
  const signature = headers.findIndex((line) => line.startsWith('gpgsig '))
  const isPgp =
    /^ ($|Version: |Comment: )/.test(headers[signature + 1] ?? '') &&
    headers.includes(' -----END PGP SIGNATURE-----', signature)
  if (signature >= 0 && !isPgp) throw notForKubo("commit whose signature is not in PGP's form")
  return {
    tree: onlyLink(headers, 'tree'),
    parents: linksNamed(headers, 'parent'),
    mergetag: linksNamed(headers, 'mergetag object').map((object) => ({ object })),
  }
}

const linksNamed = (headers: string[], name: string): CID[] =>
  headers
    .filter((line) => line.startsWith(`${name} `))
    .map((line) => linkTo(fromHex(hexIn(line.slice(name.length + 1)))))

function hexIn(text: string): string {
  if (/^[0-9a-f]*$/i.test(text) && text.length % 2 === 0) return text
  throw new Error('it names a git object by text that is not hexadecimal')
}

/** Of several, Kubo follows the last. */
function onlyLink(headers: string[], name: string): CID {
  const link = linksNamed(headers, name).at(-1)
  if (link !== undefined) return link
  throw new Error(`it is a git object without its ${name}`)
}
