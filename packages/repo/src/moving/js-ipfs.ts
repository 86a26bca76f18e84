import { chmod, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { NextToLast, parseShardFun } from '@stowage/datastore-core'
import { pagesOf, quote, unlessMissing } from '@stowage/datastore-core/internal'
import { LevelDatastore } from '@stowage/datastore-level'
import { renameDurably } from '@stowage/disk/internal'
import { type Datastore, InvalidParametersError, Key, type Pair } from '@stowage/interface-datastore'
import { decode } from 'cborg'
import { CID } from 'multiformats/cid'
import { decode as decodeDigest } from 'multiformats/hashes/digest'
import { readConfig, writeConfig } from '../config/config-file.js'
import { initialConfig, withSpec } from '../config/initial-config.js'
import { isRecord } from '../config/json.js'
import { InvalidRepoVersionError, MoveFailedError } from '../errors.js'
import { exists } from '../files/paths.js'
import { CURRENT_VERSION, readVersion, writeVersion } from '../files/version.js'
import { PinStore } from '../pinning/pin-store.js'
import type { RootPin } from '../pins/pin-format.js'
import { pinOf } from '../pins/pin-reader.js'
import { MFS_ROOT } from '../pins/root-keys.js'
import { type RepoLocation, RepoResources } from '../resources/repo-resources.js'
import { verifyChecksums } from '../stores/checksums.js'
import { writeSpec } from '../stores/spec-file.js'
import { leavesOf, mountSpec, specOf } from '../stores/store-spec.js'
import { noteUnfinished, unfinishedPlan } from '../stores/unfinished-move.js'
import { copyPairs, type MoveOptions, notKept } from './copy.js'

const VERSIONS = [10, 11, 12]
const DAG_PB = 0x70
const OLD_CONFIG = new Key('/config.js-ipfs')
const OLD_PINS = 'pins.js-ipfs'

/** Turns a js-ipfs repo into Kubo's, in place. Blocks and keys already have the right names. Each step can be repeated. */
export function migrateJsIpfs(location: RepoLocation, options: MoveOptions): Promise<void> {
  if (location.backends.hasGiven())
    throw new InvalidParametersError('migrate() works on the stores on disk. Leave out storageBackends.')
  return RepoResources.during(location, false, async (resources) => {
    const { files, root } = resources
    const { config: old, text } = await readConfig(files)
    const plan = await unfinishedPlan<{ version: number }>(files, 'migrate')
    if (plan === undefined && !(await location.backends.isJsIpfs())) return void (await resources.inspect())
    const version = plan?.version ?? (await readVersion(files))
    await refuseOthers(location.path, version)
    // js-ipfs never reads its own spec, so that says nothing of where the data is.
    const config = await initialConfig(withSpec(old, mountSpec()), mountSpec())
    const spec = specOf(config, files.pathOf('config'))

    if (plan === undefined) {
      await root.put(OLD_CONFIG, new TextEncoder().encode(text))
      await noteUnfinished(files, 'migrate', { version })
    }
    const { datastore } = await resources.openStores(leavesOf(spec, files.pathOf('config')))
    const pins = join(location.path, 'pins')
    const hasPins = await exists(pins)
    if (hasPins) {
      const source = await resources.open(new LevelDatastore(pins))
      await verifyChecksums([source], options)
      await copyPins(source, new PinStore(datastore), options)
    }
    await copyMfsRoot(location.path, version, datastore, options)
    await resources.closeStores()

    await chmod(join(location.path, 'keys'), 0o700)
    await writeConfig(files, config, text)
    await writeVersion(files, CURRENT_VERSION)
    if (hasPins) await renameDurably(pins, join(location.path, OLD_PINS))
    await writeSpec(files, spec)
  })
}

async function refuseOthers(path: string, version: number): Promise<void> {
  if (!VERSIONS.includes(version)) {
    throw new InvalidRepoVersionError(
      `The js-ipfs repo ${path} has version ${version}, but only 10 to 12 can be migrated. Open it once with js-ipfs 0.55 or later.`,
    )
  }
  const marker = (name: string): Promise<string | undefined> =>
    unlessMissing(readFile(join(path, 'blocks', name), 'latin1'))
  const shard = (await marker('SHARDING')) ?? (await marker('SHARDING.data'))
  const isUsual = shard !== undefined && String(parseShardFun(shard)) === String(new NextToLast(2))
  for (const [folder, fits] of [
    ['blocks', isUsual],
    ['datastore', await exists(join(path, 'datastore/CURRENT'))],
    ['pins', (await exists(join(path, 'pins/CURRENT'))) || (await exists(join(path, OLD_PINS)))],
  ] as const) {
    if (fits) continue
    throw new MoveFailedError(
      `${join(path, folder)} is missing, or is not the store that js-ipfs makes by default. Nothing was changed. ` +
        'Export the data with js-ipfs (jsipfs dag export), and import it into a new repo.',
    )
  }
}

/** A pin whose blocks are incomplete is copied too: it still keeps the rest. */
async function copyPins(
  from: Datastore,
  pinStore: PinStore,
  { signal, onProgress }: MoveOptions,
): Promise<void> {
  for (const phase of ['copy', 'verify'] as const) {
    let count = 0
    for await (const page of pagesOf(from.query({}, { signal }))) {
      const pins = page.map(pinFrom)
      const found = await pinStore.findMany(pins.map(({ cid }) => cid))
      const lacking = pins.filter((pin, at) => !found[at]?.map(pinOf).some(({ type }) => type === pin.type))
      if (phase === 'copy')
        await pinStore.write({
          added: lacking.map((pin) => ({ pin, isChecked: false })),
          removed: [],
          others: [],
          commits: [],
        })
      else if (lacking.length > 0) throw notKept('pins', lacking[0]?.cid)
      count += page.length
      onProgress?.({ part: 'pins', phase, count })
    }
  }
}

function pinFrom({ key, value }: Pair): RootPin {
  try {
    const { depth, version = 0, codec = DAG_PB, metadata } = decode(value)
    if (typeof depth !== 'number') throw new Error('it has no depth')
    return {
      cid: CID.create(version, codec, decodeDigest(key.toBinary())),
      type: depth === 0 ? 'direct' : 'recursive',
      // Kubo takes only a map.
      ...(metadata !== undefined && { metadata: isRecord(metadata) ? metadata : { value: metadata } }),
    }
  } catch (cause) {
    throw new MoveFailedError(
      `The js-ipfs pin ${quote(key)} is damaged. Delete that key from the LevelDB in pins, then migrate again.`,
      { cause },
    )
  }
}

/** Up to version 10 it is a file, which later versions may have left behind. */
async function copyMfsRoot(
  path: string,
  version: number,
  to: Datastore,
  options: MoveOptions,
): Promise<void> {
  const value = await unlessMissing(readFile(join(path, 'local/filesroot')))
  if (value === undefined || (version > 10 && (await to.has(MFS_ROOT)))) return
  async function* root(): AsyncGenerator<Pair> {
    yield { key: MFS_ROOT, value: value as Uint8Array }
  }
  await copyPairs(root, to, { ...options, part: 'MFS root', replaces: true })
}
