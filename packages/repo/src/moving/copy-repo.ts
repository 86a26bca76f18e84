import { Key } from '@stowage/interface-datastore'
import { readConfig } from '../config/config-file.js'
import { mountSpec, withSpec } from '../config/initial-config.js'
import { Holding, type Site } from '../holding.js'
import { makeRepo } from '../init.js'
import { ROOT_FILES } from '../root-files.js'
import type { Leaf } from '../stores/store-spec.js'
import { readVersion } from '../version.js'
import { copyStore, type MoveOptions, skipsIn } from './copy.js'

/** What a root that is no folder holds for other parts. */
const NESTED = [new Key('/keystore'), new Key('/damaged')]

const isOwnFile = (key: Key): boolean =>
  ROOT_FILES.some((name) => String(key) === `/${name}`) || NESTED.some((nested) => nested.isAncestorOf(key))

/** Makes a new repo with all that another holds. It gets its config last, and is no repo before that. */
export function copyRepo(from: Site, to: Site, options: MoveOptions): Promise<void> {
  return Holding.during(from, false, async (source) => {
    const { leaves } = await source.inspect()
    const { config, text } = await readConfig(source.files)
    const stores = await source.openStores(leaves)

    const blocks = leaves.get('/blocks')
    const external: Leaf = { type: 'external' }
    const sharded = blocks?.type === 'flatfs' ? { ...blocks, path: 'blocks' } : undefined
    const spec = mountSpec(
      to.backends.hasGiven('blocks') ? external : sharded,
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
            skips: skipsIn(stores, part),
          })
        }
        await copyStore(source.root, root, { ...options, part: 'root', replaces: false, skips: isOwnFile })
      },
    })
  })
}
