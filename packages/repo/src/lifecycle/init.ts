import { checkOptions, hasCode, quote, withAdvice, wrongOption } from '@stowage/datastore-core/internal'
import type { Datastore } from '@stowage/interface-datastore'
import { writeConfig } from '../config/config-file.js'
import { initialConfig } from '../config/initial-config.js'
import { type Config, fieldOf } from '../config/json.js'
import { hashOnReadOf, storageMaxOf, watermarkOf } from '../config/storage-policy.js'
import { RepoExistsError, UnsupportedDatastoreError } from '../errors.js'
import { isUnfinishedBackup } from '../files/no-repo.js'
import { exists, missingFolders, pathIn, removeFolders } from '../files/paths.js'
import type { RootFileName, RootFiles } from '../files/root-files.js'
import { CURRENT_VERSION, writeVersion } from '../files/version.js'
import { doubtEarlierBlocks } from '../generation/generation.js'
import { type OpenStores, type RepoLocation, RepoResources } from '../resources/repo-resources.js'
import { HAS_FOLDERS } from '../stores/own-stores.js'
import { checkSpec, writeSpec } from '../stores/spec-file.js'
import {
  addRequiredSettings,
  DEFAULT_LEAVES,
  type Leaf,
  leavesOf,
  mountSpec,
  type StoreSpec,
  specOf,
} from '../stores/store-spec.js'
import { noteUnfinished, unfinishedPlan } from '../stores/unfinished-move.js'

const GIVEN = 'the config given to init'

/** What a new repo starts with. */
interface Seed {
  config: Config
  /** The text that the config was read from. */
  configText?: string
  version: number
  /** For a copy. `ownsFolders` tells that the stores' folders hold only what an earlier attempt has put there. */
  fill?(stores: OpenStores, root: Datastore, ownsFolders: boolean): Promise<void>
}

export interface InitOptions {
  /** Kubo's profiles, such as `'server'`. They are applied in order, over the config. */
  profiles?: readonly string[] | undefined
  /** The kind of block store. The default is `'flatfs'`, as in Kubo, which cannot open a repo with `'pack'`. */
  blocks?: 'flatfs' | 'pack' | undefined
}

/** `maxWait` is how many milliseconds to wait for the lock, which another process may have for its own `init`. */
export async function initRepo(
  location: RepoLocation,
  given: Config,
  options: InitOptions,
  maxWait = 0,
): Promise<void> {
  checkOptions('the options of init', options, { profiles: 'any', blocks: 'any' })
  const hasStore = fieldOf(given.Datastore, 'Spec') !== undefined || location.backends.hasGiven('blocks')
  const spec = mountSpec(blocksLeafFor(options.blocks, hasStore))
  const rival = [options.profiles].flat().find((name) => String(name).startsWith('flatfs'))
  if (options.blocks === 'pack' && rival !== undefined)
    throw wrongOption(
      'blocks',
      ` chooses the block store, and so does the profile ${quote(rival)}. Leave one out.`,
    )
  const config = await initialConfig(given, spec, options.profiles)
  addRequiredSettings(fieldOf(config.Datastore, 'Spec'))
  storageMaxOf(config, GIVEN)
  hashOnReadOf(config, GIVEN)
  watermarkOf(config, GIVEN)
  for (const until = Date.now() + maxWait; ; ) {
    try {
      return await makeRepo(location, { config, version: CURRENT_VERSION })
    } catch (error) {
      // Each attempt at the lock has waited a little.
      if (!hasCode(error, 'ERR_LOCK_EXISTS') || Date.now() >= until) throw error
    }
  }
}

/** The store that the option `blocks` chooses, if it is given. */
export function blocksLeafFor(blocks: InitOptions['blocks'], isChosenOtherwise: boolean): Leaf | undefined {
  if (blocks === undefined) return undefined
  if (blocks !== 'flatfs' && blocks !== 'pack')
    throw wrongOption('blocks', ` is flatfs or pack, not ${quote(blocks)}.`)
  if (isChosenOtherwise)
    throw wrongOption(
      'blocks',
      ' chooses the block store, and so does the Datastore.Spec or the store that is given. Leave one out.',
    )
  return blocks === 'pack' ? { type: blocks, path: DEFAULT_LEAVES.blocks.path } : DEFAULT_LEAVES.blocks
}

/**
 * Makes a repo, all or nothing. A repo exists once its config does, for Kubo too, so the config is written
 * last. A failure before that removes what was made; after a crash, it can simply run again.
 */
export async function makeRepo(location: RepoLocation, seed: Seed): Promise<void> {
  const spec = specOf(seed.config, GIVEN)
  const leaves = leavesOf(spec, GIVEN)
  const type = location.backends.readOnlyStore(leaves)?.type
  if (type !== undefined)
    throw new UnsupportedDatastoreError(
      `Datastore.Spec in ${GIVEN} asks for a store of type ${quote(type)}, which Stowage only reads. Leave the spec out, or make the repo with ipfs init.`,
    )
  // Asked before locking too, so that a repo in use is reported as existing rather than as locked.
  await RepoResources.during(location, true, ({ files }) => refuseExisting(files))

  const newFolders = await missingFolders(location.path)
  try {
    // Opening the root makes its folder, durably, and the lock needs that folder.
    if (await location.backends.lacksRoot()) {
      const root = await location.backends.root(false)
      await root.open()
      await root.close()
    }
    await RepoResources.during(location, false, (resources) =>
      populate(location, resources, { ...seed, spec, leaves }),
    )
  } catch (error) {
    // Only empty ones go: another process may have made its repo here meanwhile.
    await removeFolders(newFolders)
    throw error
  }
}

async function populate(
  { backends, path }: RepoLocation,
  resources: RepoResources,
  { config, configText, version, fill, spec, leaves }: Seed & { spec: StoreSpec; leaves: Map<string, Leaf> },
): Promise<void> {
  const { files } = resources
  await refuseExisting(files)
  await backends.refuseJsIpfs()
  const begun = await unfinishedPlan<{ ownsFolders: boolean }>(files, fill && 'copyTo')
  // A backup claims its folder before it can leave a plan there.
  if (await isUnfinishedBackup(path))
    throw new RepoExistsError(
      `${path} is an unfinished backup. Make that backup again, or choose another path.`,
    )
  if (begun === undefined) await refuseOtherRemains(files, spec, version)
  if (backends.rootIsFolder) await refuseClashes(files)

  const newFiles: RootFileName[] = []
  for (const name of ['config', 'version', 'datastore_spec'] as const)
    if (!(await files.has(name))) newFiles.push(name)
  const newFolders = await Promise.all(backends.foldersOf(leaves).map(missingFolders))

  const ownsFolders = begun?.ownsFolders ?? newFolders.every((missing) => missing.length > 0)

  try {
    // Half a copy has blocks without their pins, and `init` must not make a repo of it.
    if (fill !== undefined && newFiles.includes('datastore_spec'))
      await noteUnfinished(files, 'copyTo', { ownsFolders })
    const stores = await resources.openStores(leaves, true)
    await (fill === undefined ? doubtEarlierBlocks(stores) : fill(stores, resources.root, ownsFolders))
    await resources.closeStores()
    await writeSpec(files, spec)
    await writeVersion(files, version)
    await writeConfig(files, config, configText)
  } catch (error) {
    await Promise.allSettled([resources.closeStores()])
    // What was copied to a store without a folder stays, and so must the note that says so.
    const keepsNote = fill !== undefined && (!HAS_FOLDERS || backends.hasGiven())
    for (const name of newFiles)
      if (!keepsNote || name !== 'datastore_spec') await Promise.allSettled([files.delete(name)])
    // The lock covers only the repo's folder. A store elsewhere may have been made by another process meanwhile.
    for (const folders of newFolders) await removeFolders(folders, folders[0]?.startsWith(pathIn(path, '/')))
    throw error
  }
}

async function refuseExisting(files: RootFiles): Promise<void> {
  if (await files.has('config')) throw existingRepo(files.repoPath)
}

export function existingRepo(path: string): RepoExistsError {
  return withAdvice(new RepoExistsError(`There is already a repo at ${path}.`), {
    kind: 'useExistingRepo',
    text: 'Call open() to use it, or choose another path.',
  })
}

/** A repo that has lost its config keeps its data through `init`, but only if it is of the kind being made. */
async function refuseOtherRemains(files: RootFiles, spec: StoreSpec, wanted: number): Promise<void> {
  const refusal = (what: string, cause?: unknown): RepoExistsError =>
    new RepoExistsError(
      `${files.repoPath} has no config, but holds the rest of a repo with ${what}. Restore its config, or choose another path.`,
      { cause },
    )
  const version = await files.text('version')
  if (version !== undefined && version !== String(wanted)) throw refusal(`version ${quote(version)}`)
  try {
    if (await files.has('datastore_spec')) await checkSpec(files, spec)
  } catch (error) {
    throw hasCode(error, 'ERR_SPEC_MISMATCH') ? refusal('other stores', error) : error
  }
}

/** In a folder that is no repo, these names belong to someone else, and a repo would replace or delete them. */
async function refuseClashes(files: RootFiles): Promise<void> {
  const wasRepo = await files.has('version')
  for (const name of wasRepo ? (['config'] as const) : (['config', 'api', 'gateway'] as const)) {
    if (!(await exists(files.pathOf(name)))) continue
    throw new RepoExistsError(
      `${files.pathOf(name)} is in the way: a repo needs that name. Choose an empty folder.`,
    )
  }
}
