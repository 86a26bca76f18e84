import { isData } from '@stowage/datastore-level/internal'
import { Damage } from '../frame/findings.js'
import { type Folder, noDatabase } from '../frame/folder.js'

const MAX_CURRENT_BYTES = 64

export const manifestNumber = (name: string): number => Number(name.slice('MANIFEST-'.length))

/**
 * The name of the manifest in use, chosen as goleveldb does. That writes CURRENT.N and renames it to CURRENT, so a
 * CURRENT.N counts if it names a newer manifest. CURRENT.bak stands in for a CURRENT that is of no use.
 */
export async function currentManifest(folder: Folder, names: ReadonlySet<string>): Promise<string> {
  let newest = (await namedBy(folder, 'CURRENT')) ?? (await namedBy(folder, 'CURRENT.bak'))
  for (const name of names) {
    const pending = /^CURRENT\.\d+$/.test(name) ? await namedBy(folder, name) : undefined
    if (pending && (newest === undefined || manifestNumber(pending) > manifestNumber(newest)))
      newest = pending
  }
  if (newest !== undefined) return newest
  // Making a database begins with manifest 0 or 1.
  const files = [...names].filter((name) => isData(name) && !/^(MANIFEST-0*[01]|CURRENT\.0)$/.test(name))
  if (files.length === 0) throw noDatabase()
  if (!names.has('CURRENT')) throw new Damage('it has data files but no CURRENT')
  const manifests = files.filter((name) => name.startsWith('MANIFEST-'))
  throw new Damage(`the manifest that CURRENT names is missing (there is ${manifests.join(', ') || 'none'})`)
}

/** `undefined` unless the file is whole and names a manifest that exists. */
async function namedBy(folder: Folder, name: string): Promise<string | undefined> {
  if ((await folder.sizeOf(name)) === undefined) return undefined
  await folder.forget(name)
  const text = (await folder.peek(name, 0, MAX_CURRENT_BYTES)).toString('latin1')
  const manifest = /^(MANIFEST-\d+)\n$/.exec(text)?.[1]
  return manifest !== undefined && (await folder.sizeOf(manifest)) !== undefined ? manifest : undefined
}
