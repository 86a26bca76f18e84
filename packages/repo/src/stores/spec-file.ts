import { isTooDeep, printable, quote, TOO_DEEP } from '@stowage/datastore-core/internal'
import { InvalidValueError } from '@stowage/interface-datastore'
import { isRecord, jsonCopy } from '../config/json.js'
import { SpecMismatchError } from '../errors.js'
import { noRepoAt } from '../files/no-repo.js'
import type { RootAccess, RootFiles } from '../files/root-files.js'
import type { StoreSpec } from './store-spec.js'

/** The file `datastore_spec`: where the data lies, as recorded when the repo was made. */
export interface RepoSpec {
  get(): Promise<Record<string, unknown>>
  /** Changes the record alone. It moves no data. */
  set(spec: Record<string, unknown>): Promise<void>
  exists(): Promise<boolean>
}

export function repoSpec(root: RootAccess): RepoSpec {
  return {
    get: () =>
      root.read(async (files) => {
        if (!(await files.has('config'))) throw await noRepoAt(files.repoPath)
        const spec = await recordedSpec(files)
        if (spec === null || isRecord(spec)) return spec ?? {}
        throw new SpecMismatchError(
          `${files.pathOf('datastore_spec')} is missing or damaged. Restore it from a backup.`,
        )
      }),
    async set(spec) {
      const copy = jsonCopy(spec, 'the spec')
      if (!isRecord(copy)) throw new InvalidValueError('A spec is an object, as spec.get() gives it.')
      await root.write((files) => writeSpec(files, copy))
    },
    exists: () => root.read((files) => files.has('datastore_spec')),
  }
}

/** `undefined` if the file is missing or damaged. */
export async function recordedSpec(files: RootFiles): Promise<unknown> {
  return parse(await files.text('datastore_spec'), files)
}

export function writeSpec(files: RootFiles, spec: object): Promise<void> {
  return files.write('datastore_spec', goJson(spec))
}

/** Opening other stores than the recorded ones would show an empty repo. */
export async function checkSpec(files: RootFiles, configured: StoreSpec): Promise<void> {
  const text = await files.text('datastore_spec')
  const recorded = parse(text, files)
  if (recorded !== undefined && goJson(recorded) === goJson(configured)) return
  const isSound = isRecord(recorded)
  const onDisk = isSound
    ? printable(goJson(recorded))
    : text === undefined
      ? 'missing'
      : `damaged: ${quote(text)}`
  throw new SpecMismatchError(
    [
      `The stores configured for repo ${files.repoPath} are not those that it was made with.`,
      `  configured (Datastore.Spec in config): ${printable(goJson(configured))}`,
      `  on disk (datastore_spec): ${onDisk}`,
      isSound
        ? 'Change Datastore.Spec back to match the disk: changing it moves no data.'
        : 'Restore datastore_spec from a backup or, if Datastore.Spec is unchanged, write the configured value into it.',
    ].join('\n'),
  )
}

function parse(text: string | undefined, files: RootFiles): unknown {
  if (isTooDeep(text ?? ''))
    throw new SpecMismatchError(`${files.pathOf('datastore_spec')} ${TOO_DEEP}. Restore it from a backup.`)
  try {
    return JSON.parse(text ?? '')
  } catch {
    return undefined
  }
}

/** Kubo compares the file as text, so this is JSON exactly as Go writes it: sorted, compact, HTML-safe. */
function goJson(spec: unknown): string {
  const sorted = (_: string, value: unknown): unknown =>
    isRecord(value) ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))) : value
  const text = JSON.stringify(spec, sorted)
  if (text === '{}') return 'null'
  return text.replace(
    /[<>&\u2028\u2029]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}
