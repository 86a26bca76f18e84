// Kubo reads its config with Go's JSON decoder. That matches a field's name in any case, and applies a name that comes
// twice both times, in order. So that both programs go by the same values, the sections that we read are read that way.
import { membersOf } from '@stowage/datastore-core/internal'
import { type Config, fieldOf, isRecord, setField } from './json.js'

/** A setting that Stowage begins to read has to be added here. */
const FIELDS: Record<string, readonly string[]> = {
  Identity: ['PeerID', 'PrivKey'],
  Datastore: ['StorageMax', 'StorageGCWatermark', 'GCPeriod', 'Spec', 'HashOnRead', 'BloomFilterSize'],
  Experimental: ['FilestoreEnabled', 'UrlstoreEnabled'],
  Import: [
    'CidVersion',
    'HashFunction',
    'UnixFSRawLeaves',
    'UnixFSChunker',
    'UnixFSDAGLayout',
    'UnixFSFileMaxLinks',
    'UnixFSDirectoryMaxLinks',
    'UnixFSHAMTDirectoryMaxFanout',
    'UnixFSHAMTDirectorySizeThreshold',
    'UnixFSHAMTDirectorySizeEstimation',
    'UnixFSPBNodeFieldOrder',
  ],
}

/** Go also takes the long s for an s, and the Kelvin sign for a k. */
const folded = (name: string): string =>
  name.replace(/[A-Z\u017f\u212a]/g, (letter) => letter.toUpperCase().toLowerCase())

const spellingOf = (name: string, known: readonly string[]): string | undefined =>
  known.find((one) => folded(one) === folded(name))

/** A path as it is spelled in what `withKuboSpellings` gives. */
export function kuboPath(names: string[]): string[] {
  const [first = '', second, ...rest] = names
  const section = spellingOf(first, Object.keys(FIELDS))
  if (section === undefined) return names
  return second === undefined
    ? [section]
    : [section, spellingOf(second, FIELDS[section] ?? []) ?? second, ...rest]
}

/** Parses a valid JSON object. Each setting that we read comes once, as Kubo spells it and with the value that Kubo takes. */
export function withKuboSpellings(text: string): Config {
  const config: Config = {}
  let exactSpec: unknown
  for (const [name, valueText] of membersOf(text)) {
    const value: unknown = JSON.parse(valueText)
    const section = spellingOf(name, Object.keys(FIELDS))
    if (section !== undefined && isRecord(value)) {
      config[section] = applied(section, fieldOf(config, section), valueText)
      if (name === 'Datastore') exactSpec = value.Spec ?? exactSpec
    } else if (value !== null || section === undefined || !isRecord(config[section]))
      setField(config, name, value)
  }
  // js-ipfs writes a spec that it never uses under "datastore". To prefer ours is safe: Kubo and we each refuse a
  // spec that is not the one in the file datastore_spec, so the two cannot open different stores.
  if (exactSpec !== undefined && isRecord(config.Datastore)) config.Datastore.Spec = exactSpec
  return config
}

function applied(section: string, earlier: unknown, text: string): Config {
  const fields = isRecord(earlier) ? earlier : {}
  for (const [given, valueText] of membersOf(text)) {
    const name = spellingOf(given, FIELDS[section] ?? [])
    const value: unknown = JSON.parse(valueText)
    // In Go, null leaves a plain value as it is. The settings of Import are optional ones, which it resets.
    const changesNothing = value === null && name !== undefined && section !== 'Import' && name in fields
    if (!changesNothing) setField(fields, name ?? given, value)
  }
  return fields
}
