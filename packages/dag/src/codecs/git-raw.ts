// The only library for this codec is no longer maintained.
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
      /^(blob|tree|commit|tag) (\d+)$/.exec(textOf(bytes.subarray(0, Math.max(end, 0)))) ?? []
    const body = bytes.subarray(end + 1)
    if (type === 'tree') return treeOf(body)
    if (type === 'commit') return commitOf(headersOf(body))
    if (type === 'tag') return { object: onlyLink(headersOf(body), 'object') }
    if (type === 'blob' && Number(size) <= body.length) return bytes
    throw new Error('it is not a git object')
  },
}

const textOf = (bytes: Uint8Array): string => new TextDecoder('utf-8', { ignoreBOM: true }).decode(bytes)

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
    const name = textOf(body.subarray(space + 1, zero))
    const mode = textOf(body.subarray(at, space))
    at = zero + 1 + ID_BYTES
    // Names that are not UTF-8 can read alike, and neither link may be lost.
    entries.set(entries.has(name) ? `${name}\0${at}` : name, {
      mode,
      hash: linkTo(body.subarray(zero + 1, at)),
    })
  }
}

/** The lines before the message. One that continues another begins with a space. */
function headersOf(body: Uint8Array): string[] {
  const lines = textOf(body).split(/\r?\n/)
  return lines.includes('') ? lines.slice(0, lines.indexOf('')) : lines
}

function commitOf(headers: string[]): unknown {
  const signature = headers.findIndex((line) => line.startsWith('gpgsig '))
  if (signature >= 0 && !headers.includes(' -----END PGP SIGNATURE-----', signature))
    throw new Error('it is a git commit whose signature is not PGP, which Kubo cannot decode')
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
