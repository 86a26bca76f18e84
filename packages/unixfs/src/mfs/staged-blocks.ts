import { BlockReader, checkedReader } from '@stowage/dag/internal'
import { binaryText, hasCode, withAdvice } from '@stowage/datastore-core/internal'
import { type Block, BrokenDagError, type Repo } from '@stowage/repo'
import type { CID } from 'multiformats/cid'
import { type BlockStorage, storageOf } from '../block-storage.js'
import { type RootStore, setRootAdvice } from './root-store.js'

const REMOVE_ENTRY = {
  kind: 'removeUnreadable',
  text: 'Put that block again, or remove its entry with rm and { force: true }.',
} as const

export const idOf = (cid: CID): string => binaryText(cid.multihash.bytes)

/** The version of a tree whose blocks are read. */
interface Version {
  store: RootStore
  root: CID | undefined
  /** Whether to check hashes. An edit would otherwise copy damaged bytes into blocks with sound ones. */
  isChecked?: boolean
}

/** The blocks of a tree: those in the repo, and new ones that stay in memory until they are stored together. */
export class StagedBlocks implements BlockStorage {
  readonly blocks: BlockReader
  readonly sink = {
    put: async (cid: CID, bytes: Uint8Array) => void this.#staged.set(idOf(cid), { cid, bytes }),
  }
  readonly repo = undefined
  readonly #staged = new Map<string, Block>()

  constructor(repo: Repo, version: Version) {
    const { blocks } = storageOf(repo)
    const stored = version.isChecked ? checkedReader(blocks, { onUnchecked: () => {} }) : blocks
    const find = (cid: CID): Uint8Array | undefined => this.#staged.get(idOf(cid))?.bytes
    const failing = (cid: CID) => (error: unknown) => Promise.reject(explained(error, cid, version))
    this.blocks = new BlockReader({
      formats: blocks.formats,
      get: async (cid, options = {}) => find(cid) ?? (await stored.get(cid, options).catch(failing(cid))),
      has: async (cid, options = {}) => find(cid) !== undefined || (await blocks.has(cid, options)),
      getSize: async (cid, options = {}) =>
        find(cid)?.length ?? (await blocks.getSize(cid, options).catch(failing(cid))),
    })
  }

  get staged(): Block[] {
    return [...this.#staged.values()]
  }
}

/** A lost block must not pass for a path that does not exist. */
function explained(error: unknown, cid: CID, { store, root = cid }: Version): unknown {
  const { label, isTagged } = store
  if (!hasCode(error, 'ERR_NOT_FOUND', 'ERR_DAMAGED_BLOCK')) return error
  const fault = { problem: hasCode(error, 'ERR_NOT_FOUND') ? 'missing' : 'damaged' } as const
  return withAdvice(
    new BrokenDagError(`Cannot read ${label}, whose root is ${root}`, { root, cid, fault }, ''),
    cid.equals(root) ? setRootAdvice(isTagged) : { ...REMOVE_ENTRY, isTagged },
  )
}
