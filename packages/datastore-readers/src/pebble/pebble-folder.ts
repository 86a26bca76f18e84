import { Damage, Unsupported } from '../frame/findings.js'
import { type Folder, noDatabase } from '../frame/folder.js'

const [OLDEST_FORMAT, NEWEST_FORMAT] = [1, 24]
const MAX_OPTIONS_BYTES = 64 * 1024

type Names = ReadonlySet<string>

/** What the names in a folder, and its file of options, say about the database. */
export interface Layout {
  /** `undefined` at the format major version 1, where the file CURRENT names it. */
  manifest: string | undefined
  /** Each opening makes a log, and then the file with this number. 0 if none has got so far. */
  options: number
  hasLogs: boolean
}

export async function layoutOf(folder: Folder, names: Names): Promise<Layout> {
  const manifest = markerOf(names, 'manifest')
  const format = markerOf(names, 'format-version')
  const optionFiles = [...names].filter((name) => /^OPTIONS-\d+$/.test(name))
  const newestOptions = optionFiles.sort((a, b) => numberAfterDash(a) - numberAfterDash(b)).at(-1)
  // Version 1 has no markers, and only the options tell its folder from LevelDB's. An upgrade marks the manifest first.
  const usesCurrent = format === undefined && newestOptions !== undefined && names.has('CURRENT')

  if (format !== undefined) checkFormat(format)
  // The first opening makes the manifest, a log, the format's marker and the options, in that order.
  else if (newestOptions !== undefined && !usesCurrent)
    throw new Damage('it has neither CURRENT nor a marker of its format version')
  if (manifest === undefined && !usesCurrent) {
    const hasAny = (pattern: RegExp): boolean => [...names].some((name) => pattern.test(name))
    if (format === undefined && names.has('CURRENT'))
      throw hasAny(/^\d+\.sst$/) ? new Damage('it has tables but no file of options') : noDatabase()
    const hasData = format !== undefined || hasAny(/^\d+\.(log|sst)$/)
    throw hasData ? new Damage('it has data files but no marker of its manifest') : noDatabase()
  }
  if (manifest !== undefined && !/^MANIFEST-\d+$/.test(manifest))
    throw new Damage('the marker of its manifest names no manifest')
  if (markerOf(names, 'remote-object-catalog') !== undefined) throw new Unsupported('remote storage')

  const options = newestOptions
    ? (await folder.readUpTo(newestOptions, 0, MAX_OPTIONS_BYTES)).toString('latin1')
    : ''
  if (/^\s*wal_dir=\S/m.test(options)) throw new Unsupported('a separate WAL folder')
  if (options.includes('[WAL Failover]') || [...names].some((name) => /^\d+-\d+\.log$/.test(name)))
    throw new Unsupported('WAL failover')
  return {
    manifest: usesCurrent ? undefined : manifest,
    options: newestOptions ? numberAfterDash(newestOptions) : 0,
    hasLogs: !/^\s*disable_wal=true$/m.test(options),
  }
}

export const numberAfterDash = (name: string): number => Number(name.slice(name.indexOf('-') + 1))

/** A marker is an empty file named marker.NAME.COUNT.VALUE. A new one is made before the old one is removed. */
function markerOf(names: Names, marker: string): string | undefined {
  const pattern = new RegExp(`^marker\\.${marker}\\.(\\d+)\\.(.*)$`)
  const found = [...names].map((name) => pattern.exec(name)).filter((match) => match !== null)
  return found.sort((a, b) => Number(a[1]) - Number(b[1])).at(-1)?.[2]
}

function checkFormat(format: string): void {
  if (!/^\d+$/.test(format)) throw new Damage('the marker of its format version has no number')
  const version = Number(format)
  if (version < OLDEST_FORMAT || version > NEWEST_FORMAT)
    throw new Unsupported(`the format major version ${version}`)
}
