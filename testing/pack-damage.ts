import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'

/** The segment files of a packed repo, in the order of their names. */
export const segmentsOf = ({ path }) =>
  readdirSync(join(path, 'blocks'))
    .filter((name) => name.endsWith('.car'))
    .sort()
    .map((name) => join(path, 'blocks', name))

/** Where a bit is flipped, from the start of a block's bytes. Damage to its CID fails even a lookup of its size. */
export const RECORD_PARTS = { bytes: 0, CID: -1 }

/** Flips a bit in the newest record of a block in a packed repo. */
export function damageRecord(repo, { cid, bytes }, part = 'bytes') {
  const record = Buffer.concat([cid.multihash.bytes, bytes])
  const file = segmentsOf(repo).findLast((file) => readFileSync(file).includes(record))
  const content = readFileSync(file)
  content[content.lastIndexOf(record) + cid.multihash.bytes.length + RECORD_PARTS[part]] ^= 1
  writeFileSync(file, content)
}
