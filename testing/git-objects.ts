import { createHash } from 'node:crypto'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'

/** A git-raw block. Each character of the body is one byte. */
export function gitObject(type, body) {
  const bytes = new Uint8Array(Buffer.from(`${type} ${body.length}\0${body}`, 'latin1'))
  return { cid: CID.createV1(0x78, create(0x11, createHash('sha1').update(bytes).digest())), bytes }
}

const idOf = ({ cid }) => Buffer.from(cid.multihash.digest)
export const hexOf = (object) => idOf(object).toString('hex')

export const gitTree = (...entries) =>
  gitObject(
    'tree',
    entries.map(([name, object]) => `100644 ${name}\0${idOf(object).toString('latin1')}`).join(''),
  )

export function gitCommit(tree, headers = []) {
  const people = ['author', 'committer'].map((role) => `${role} A <a@example.com> 1 +0000`)
  return gitObject(
    'commit',
    [`tree ${hexOf(tree)}`, ...people, ...headers, '', 'parent of a message\n'].join('\n'),
  )
}
