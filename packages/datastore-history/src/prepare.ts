import { unlessAbsent } from '@stowage/datastore-core/internal'
import { type Datastore, OpenFailedError } from '@stowage/interface-datastore'
import { FORMAT_KEY } from './format.js'

const FORMAT = 'stowage-history 1'
/** Stands in the place of the format while all else is deleted, so that half a history never opens. */
const DELETING = 'stowage-history deleting'

export type IfExists = 'open' | 'delete' | 'refuse'

/** Makes an open store ready to keep a history. It never changes one that has other data. */
export async function prepare(store: Datastore, ifExists: IfExists, label: string): Promise<void> {
  const refusal = (reason: string): OpenFailedError => new OpenFailedError(`Cannot open ${label}: ${reason}.`)
  const mark = async (text: string): Promise<void> => {
    await store.put(FORMAT_KEY, new TextEncoder().encode(text))
    await store.sync()
  }
  const stored = await unlessAbsent(() => store.get(FORMAT_KEY))
  const found = stored && new TextDecoder().decode(stored)

  if (found === FORMAT && ifExists === 'open') return
  if (found === FORMAT && ifExists === 'refuse')
    throw refusal("it exists, and ifExists is 'refuse'. Choose another place")
  if (found === FORMAT || found === DELETING) {
    await mark(DELETING)
    for await (const _ of store.deleteMany(store.queryKeys({ filters: [(key) => !key.equals(FORMAT_KEY)] })));
  } else if (found?.startsWith('stowage-history '))
    throw refusal('a later version of Stowage wrote it. Upgrade')
  else
    for await (const _ of store.queryKeys({ limit: 1 }))
      throw refusal('it holds keys that are not a history. Choose an empty store, and copy them into that')
  await mark(FORMAT)
}
