import { BlockFormats, type Hasher } from '@stowage/dag'
import { openerOf, printable } from '@stowage/datastore-core/internal'
import { type Datastore, Key } from '@stowage/interface-datastore'
import { readConfig } from '../config/config-file.js'
import { withSpec } from '../config/initial-config.js'
import { DOUBTS } from '../errors.js'
import { exists, pathIn } from '../files/paths.js'
import { ROOT_FILES } from '../files/root-files.js'
import { readVersion } from '../files/version.js'
import { Generation } from '../generation/generation.js'
import { blocksLeafFor, type InitOptions, makeRepo } from '../lifecycle/init.js'
import { hasKeys } from '../pins/root-keys.js'
import { type RepoLocation, RepoResources } from '../resources/repo-resources.js'
import { verifyChecksums } from '../stores/checksums.js'
import { type FolderLeaf, kindOf, type Leaf } from '../stores/store-kinds.js'
import { DEFAULT_LEAVES, mountSpec } from '../stores/store-spec.js'
import { copyStore, type LeftOut, type MoveOptions, scopeOf } from './copy.js'
import { copyRest, refuseTargetInStore } from './repo-folder.js'
import { blockCheck, repairIn } from './sound-blocks.js'

export interface CopyToOptions extends MoveOptions {
  /** The kind of the copy's block store. The default is `'pack'` for a packed repo, and `'flatfs'` for any other. */
  blocks?: InitOptions['blocks']
}

/** What a root that is no folder holds for other parts. */
const NESTED = [new Key('/keystore'), new Key('/damaged')]

const isOwnFile = (key: Key): boolean =>
  ROOT_FILES.some((name) => String(key) === `/${name}`) || NESTED.some((nested) => nested.isAncestorOf(key))

/** Makes a new repo with all that another holds. It gets its config last, and is no repo before that. */
export function copyRepo(
  from: RepoLocation,
  to: RepoLocation,
  options: CopyToOptions,
  hashers: Hasher[],
): Promise<void> {
  const chosen = blocksLeafFor(options.blocks, to.backends.hasGiven('blocks'))
  return RepoResources.during(from, false, async (source) => {
    const { leaves } = await source.inspect()
    const { config, text } = await readConfig(source.files)
    await refuseTargetInStore(from, leaves, to)
    const stores = await source.openStores(leaves)
    await verifyChecksums([stores.blocks, stores.datastore, stores.keys, source.root], options)
    // Opening it would make its folder.
    const hasDamaged = !from.backends.rootIsFolder || (await exists(pathIn(from.path, 'damaged')))
    const damaged = hasDamaged ? await source.openDamaged() : undefined
    const check = blockCheck(new BlockFormats({ hashers }), `repo ${from.path}`, options, repairIn(leaves))
    const leftOut = await filestoreOf(from, stores.datastore)
    const doubt = await new Generation(from.path, { ...stores, root: source.root }, true).doubt({
      signal: options.signal,
    })
    if (doubt !== undefined)
      leftOut.push({
        path: from.path,
        reason: `Some or all of the pins may be missing, because ${DOUBTS[doubt][0]}.`,
      })

    const external: Leaf = { type: 'external' }
    const spec = mountSpec(
      to.backends.hasGiven('blocks') ? external : (chosen ?? blocksLeafOfCopy(leaves)),
      to.backends.hasGiven('datastore') ? external : undefined,
    )
    await makeRepo(to, {
      config: withSpec(config, spec),
      configText: text,
      version: await readVersion(source.files),
      async fill(target, root, ownsFolders) {
        for (const part of ['blocks', 'datastore', 'keys', 'keystore'] as const) {
          const into = part === 'blocks' ? target.guardedBlocks : target[part]
          await copyStore(stores[part], into, {
            ...options,
            part,
            replaces: ownsFolders && !to.backends.hasGiven(part === 'keystore' ? 'root' : part),
            ...scopeOf(stores, part),
            check: part === 'blocks' ? check : undefined,
          })
        }
        if (damaged !== undefined && (await hasKeys(damaged)))
          await copyDamaged(damaged, await to.backends.damaged(root), options)
        await copyStore(source.root, root, { ...options, part: 'root', replaces: false, skips: isOwnFile })
        const all = { location: from, leaves, stores: { ...stores, root: source.root, damaged } }
        for (const one of await copyRest(all, to, options)) leftOut.push(one)
      },
    })
    for (const one of leftOut) (options.onLeftOut ?? warnOf)(one)
  })
}

export function blocksLeafOfCopy(leaves: Map<string, Leaf>): FolderLeaf {
  const blocks = leaves.get('/blocks')
  const isKept = blocks !== undefined && 'path' in blocks && kindOf(blocks).isKeptByCopy
  return isKept ? { ...blocks, path: 'blocks' } : DEFAULT_LEAVES.blocks
}

export function warnOf({ path, reason }: LeftOut): void {
  console.warn(printable(`Left out of the copy (${path}): ${reason}`))
}

/** A block that was set aside may hide links, which GC in the copy has to know as well. */
async function copyDamaged(from: Datastore, to: Datastore, options: MoveOptions): Promise<void> {
  const opener = openerOf(to)
  await opener.open()
  try {
    await copyStore(from, to, { ...options, part: 'blocks set aside', replaces: false })
  } finally {
    await opener.close()
  }
}

async function filestoreOf({ path }: RepoLocation, datastore: Datastore): Promise<LeftOut[]> {
  if (!(await hasKeys(datastore, { prefix: '/filestore' }))) return []
  const reason =
    "The files that were added with ipfs add --nocopy lie outside the repo. Kubo looks for them from the folder above the copy's."
  return [{ path: pathIn(path, '..'), reason }]
}
