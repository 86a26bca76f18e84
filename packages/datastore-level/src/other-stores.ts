import { readdir } from 'node:fs/promises'
import { unlessMissing } from '@stowage/datastore-core/internal'
import { OpenFailedError } from '@stowage/interface-datastore'

/** Kubo's stores, each with the names of files that no other has. LevelDB has no such name. */
const STORES = [
  { format: 'flatfs', noun: 'flatfs store', opener: 'FlatfsDatastore', mark: /^SHARDING$/ },
  {
    format: 'pebbleds',
    noun: 'pebble database',
    opener: 'PebbleReader',
    mark: /^(OPTIONS-\d+|marker\.(manifest|format-version)\.\d+\..+)$/,
  },
  { format: 'badgerds', noun: 'badger database', opener: 'BadgerReader', mark: /^\d+\.vlog$/ },
]

/**
 * Rejects if a folder holds another kind of store. The engines name their logs and tables alike, so one would take
 * another's folder for a damaged one of its own, and a salvage would remove its files.
 */
export async function refuseOtherStore(path: string, wanted = 'levelds'): Promise<void> {
  const names = (await unlessMissing(readdir(path))) ?? []
  const found = STORES.filter(({ mark }) => names.some((name) => mark.test(name)))
  const [other] = found
  if (other === undefined || found.some(({ format }) => format === wanted)) return
  const noun = STORES.find(({ format }) => format === wanted)?.noun ?? 'LevelDB'
  throw new OpenFailedError(
    `${path} is a ${other.noun}, not a ${noun}. Open it with ${other.opener}, or choose another folder.`,
  )
}
