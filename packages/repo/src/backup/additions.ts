// A backup may have been opened since it was made, and even be in use as a restored repo. The next one must not replace
// what has been added to it.
import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { ByteMap } from '@stowage/dag/internal'
import { printable, quote, unlessMissing } from '@stowage/datastore-core/internal'
import { LevelDbReader } from '@stowage/datastore-readers'
import { localDisk, runAll } from '@stowage/disk/internal'
import type { AbortOptions, Key, Pair } from '@stowage/interface-datastore'
import { equals } from 'multiformats/bytes'
import { CID } from 'multiformats/cid'
import { MoveFailedError } from '../errors.js'
import { MFS_ROOT } from '../pins/root-keys.js'
import { DIGEST_BYTES, readPages, shortDigestOf } from './page-file.js'

/** Kubo makes it the MFS root of a repo that has none. */
export const EMPTY_DIRECTORY: CID = CID.parse('QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn')

/** What opening, checking and collecting write. None of it is anybody's data. */
const HOUSEKEEPING_KEY =
  /^\/(stowage\/(generation$|links\/|gaps\/)|pins\/(state|index)\/|provider\/|local\/provider)/
const HOUSEKEEPING_FILE = /^(damaged|datastore_gaps)$/

export const isHousekeepingFile = (top: string): boolean => HOUSEKEEPING_FILE.test(top)

export function hasAdditions(folder: string, what: string): MoveFailedError {
  return new MoveFailedError(
    printable(
      `The backup in ${folder} has been changed since it was made: it has ${what}. A new backup would lose that. Choose another folder, or remove this one.`,
    ),
  )
}

const isHousekeeping = ({ key, value }: Pair): boolean =>
  HOUSEKEEPING_KEY.test(key.toString('latin1')) ||
  (MFS_ROOT.equals(key) && equals(value, EMPTY_DIRECTORY.bytes))

const fingerprintOf = (key: Key, value: Uint8Array): Buffer => {
  const name = key.uint8Array()
  return shortDigestOf(`${name.length} `, name, value)
}

/** A page for the file that `refuseAddedEntries` reads. */
export const fingerprintsOf = (pairs: Pair[]): Buffer =>
  Buffer.concat(
    pairs.filter((pair) => !isHousekeeping(pair)).map(({ key, value }) => fingerprintOf(key, value)),
  )

/** Changes when a LevelDB is opened for writing, and when a file comes or goes in a packed store or a shard of flatfs. */
export async function stampOfStore(path: string): Promise<string> {
  const names = ((await unlessMissing(readdir(path))) ?? []).sort()
  const stats = await runAll(
    localDisk,
    names.map((name) => ({ op: 'stat', path: join(path, name) }) as const),
  )
  return shortDigestOf(JSON.stringify([names, stats])).toString('hex')
}

/** Entries that have been removed, such as lapsed pins, are no loss. */
export async function refuseAddedEntries(
  folder: string,
  fingerprints: string,
  options: AbortOptions,
): Promise<void> {
  const path = join(folder, 'datastore')
  if ((await unlessMissing(readdir(path))) === undefined) return
  const known = new ByteMap()
  await readPages(fingerprints, (page) => {
    for (let at = 0; at < page.length; at += DIGEST_BYTES) known.set(page.subarray(at, at + DIGEST_BYTES))
  })
  const datastore = new LevelDbReader(path)
  await datastore.open()
  try {
    for await (const pair of datastore.query({}, options))
      if (!isHousekeeping(pair) && !known.has(fingerprintOf(pair.key, pair.value)))
        throw hasAdditions(folder, `a new or changed entry ${quote(pair.key, 300)} in its datastore`)
  } finally {
    await datastore.close()
  }
}
