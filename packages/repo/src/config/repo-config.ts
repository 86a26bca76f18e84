import { InvalidValueError, NotFoundError } from '@stowage/interface-datastore'
import type { RootAccess } from '../files/root-files.js'
import { readConfig, writeConfig } from './config-file.js'
import { type ConfigPath, deleteAt, parsePath, setAt, showPath, valueAt } from './config-path.js'
import { type Config, isRecord, jsonCopy } from './json.js'
import { kuboPath, withKuboSpellings } from './spellings.js'

/** Each change is atomic and durable, and changes take effect in call order. Results are the caller's own. */
export interface RepoConfig {
  /** Rejects with `NotFoundError` when nothing is at the path. The type is the caller's claim, unchecked. */
  get<Value = unknown>(path: ConfigPath): Promise<Value>
  getAll<Whole extends object = Config>(): Promise<Whole>
  set(path: ConfigPath, value: unknown): Promise<void>
  /** An absent entry is fine. */
  delete(path: ConfigPath): Promise<void>
  /** Replaces everything, `Identity` and `Datastore` included. */
  replace(config: object): Promise<void>
  exists(): Promise<boolean>
}

export function repoConfig(root: RootAccess): RepoConfig {
  const update = (change: (config: Config) => Config | undefined): Promise<void> =>
    root.write(async (files) => {
      const { config, text } = await readConfig(files)
      const changed = change(config)
      if (changed !== undefined) await writeConfig(files, withKuboSpellings(JSON.stringify(changed)), text)
    })

  return {
    async get<Value>(path: ConfigPath): Promise<Value> {
      const names = parsePath(path)
      return await root.read(async (files) => {
        const { config } = await readConfig(files)
        const value = valueAt(
          config,
          Object.hasOwn(config, names[0] as string) && names.length === 1 ? names : kuboPath(names),
        )
        if (value !== undefined) return value as Value
        throw new NotFoundError(`There is no entry ${showPath(names)} in ${files.pathOf('config')}.`)
      })
    },
    getAll: async <Whole>() => (await root.read(readConfig)).config as Whole,
    async set(path, value) {
      const names = pathToChange(path)
      const copy = jsonCopy(value, `the value for ${showPath(names)}`)
      await update((config) => {
        setAt(config, names, copy)
        // The path adds its own levels to those of the value.
        return configCopy(config)
      })
    },
    async delete(path) {
      const names = pathToChange(path)
      await update((config) => (deleteAt(config, names) ? config : undefined))
    },
    async replace(config) {
      const copy = configCopy(config)
      await update(() => copy)
    },
    exists: () => root.read((files) => files.has('config')),
  }
}

/** A whole section under another spelling adds to the one that is there, as in Kubo. It never replaces or deletes it. */
function pathToChange(path: ConfigPath): string[] {
  const names = parsePath(path)
  return names.length === 1 ? names : kuboPath(names)
}

export function configCopy(config: unknown): Config {
  const copy = jsonCopy(config, 'the config')
  if (isRecord(copy)) return copy
  throw new InvalidValueError('A config is an object, such as { Datastore: { StorageMax: "20GB" } }.')
}
