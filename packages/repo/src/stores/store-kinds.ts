// All that differs between the kinds of store that a spec can name. What needs Node comes from own-stores.ts, whose
// twin for browsers puts IndexedDB in the place of each folder.
import {
  MemoryDatastore,
  NamespaceDatastore,
  NextToLast,
  parseShardFun,
  type Shard,
} from '@stowage/datastore-core'
import { quote, withAdvice } from '@stowage/datastore-core/internal'
import { type AbortOptions, type Datastore, Key } from '@stowage/interface-datastore'
import type { Config } from '../config/json.js'
import { UnsupportedDatastoreError } from '../errors.js'
import {
  badgerAt,
  flatfsAt,
  isLevelDbFile,
  isPackFile,
  LEVELDB_DAMAGE,
  levelDbAt,
  PACK_DAMAGE,
  packAt,
  pebbleAt,
  tryFlatfs,
} from './own-stores.js'

export type Part = 'blocks' | 'datastore'

/** One store, as `datastore_spec` has it. Kubo writes a store in memory there with no type. */
export type Leaf = FolderLeaf | { type?: 'external' }

export interface FolderLeaf {
  type: string
  path: string
  shardFunc?: string
}

export interface StoreSettings {
  readOnly: boolean
  sync: boolean
  /** @internal Other processes are waiting for the store, so its opening leaves out what can be done later. */
  isTakeover?: boolean | undefined
}

/** Gives a field of a spec as text, or throws. `clean` gives its usual form, and throws if it is wrong. */
export type ReadField = (name: string, clean?: (text: string) => string) => string

export interface StoreKind {
  /** Reduces a spec of this type to what decides where data lies. */
  parse(type: string, field: ReadField): Leaf
  /** The settings that only Kubo reads, as `ipfs init` writes them. */
  kuboSettings?: Config
  /** Those of them without which Kubo refuses the spec. */
  requiredSettings?: string[]
  /** Where its entries are. */
  storage: 'given' | { make(settings: StoreSettings): Datastore } | FolderKind
}

/** A kind that keeps its entries in a folder. */
export interface FolderKind {
  /** The leaf has a whole path. A read-only store writes nothing, and lets another process hold the folder. */
  make(leaf: FolderLeaf, settings: StoreSettings): Datastore
  /** Whether its read-only store is one of `datastore-readers`, which reads the logs when it opens. */
  hasReader?: boolean
  /** Whether only Kubo can write to it. Such a repo opens with `readOnly`, and can be converted. */
  isReadOnly?: boolean
  /** Rejects for a folder that disagrees with the spec, without writing to it. */
  trial?(leaf: FolderLeaf): Promise<void>
  /** The file that shows that the store exists. */
  marker: string
  /** Whether a path within the folder is the store's. Without a leaf, whether it could be in any store of the kind. */
  owns(path: string, isFile: boolean, leaf?: FolderLeaf): boolean
  /** Whether files that no key reaches can lie among its own. `check` finds those, and `scrub` mends what it can. */
  canHaveStrays?: boolean
  /** Whether `copyTo` gives the copy's blocks the same kind, and not the default one. */
  isKeptByCopy?: boolean
  /** About how much of the disk a value takes. Between two kinds that have this, `convert` moves blocks in batches. */
  roomFor?: (bytes: number) => number
  /** For a kind that `convert` can go to. */
  target?: Target
  /** For a kind that can be salvaged. */
  damage?: Damage | undefined
}

export interface Target {
  parts: Part[]
  /** The fields of the new leaf beside its type and path. `now` is the leaf that it replaces. */
  fields?(now: Partial<FolderLeaf>, options: { shard?: Shard | string }): Partial<FolderLeaf>
  /** The copy is made in a folder whose name ends in `.to-` and this. */
  copyName(leaf: FolderLeaf): string
  /** Matches every `copyName`. */
  copyNames: RegExp
}

export interface Damage {
  /** For a kind that reads damaged files without complaint. Rejects unless every checksum holds. The store may be open. */
  verify?(path: string, options: AbortOptions): Promise<void>
  /** Resolves to the folder with the original files, unless the store is sound. */
  salvage(path: string): Promise<{ backup: string } | undefined>
  /** Whether the pins stay trusted after a salvage of a store that has only blocks. */
  keepsPinsTrusted?: boolean
  /** Whether any program has salvaged the store. It has to be asked before the store is opened. */
  wasSalvaged(path: string): Promise<boolean>
  /** Keeps a salvage that has been noted from being found again. The store has been opened since. */
  forgetSalvage(path: string): Promise<void>
  /** Whether a name in the store's folder is that of a folder which a salvage makes. */
  isSalvageFolder(name: string): boolean
}

const FLATFS_FILE = /^((SHARDING|_README)(\.data)?|diskUsage\.cache|\.temp)$/
const FLATFS_SHARD = /^([0-9A-Z+\-_=~]+)(\/[^/]+\.data)?$/
const PEBBLE_FILE =
  /^(\d+\.(sst|log)|(MANIFEST|OPTIONS)-\d+|marker\.[a-z-]+\.\d+\..+|temporary\.\d+\.dbtmp|CURRENT|LOCK)$/
const BADGER_FILE = /^(\d+\.(sst|vlog)|MANIFEST(-REWRITE)?|LOCK)$/

const PAGE_BYTES = 4096
/** A block's CID and length in its segment, and its entry in the index. */
const PACK_RECORD_BYTES = 93

const withPath: StoreKind['parse'] = (type, field) => ({ type, path: field('path') })
const cleanShard = (shard: Shard | string): string => String(parseShardFun(String(shard)))

export const STORE_KINDS: ReadonlyMap<string, StoreKind> = new Map(
  Object.entries<StoreKind>({
    flatfs: {
      parse: (type, field) => ({ type, path: field('path'), shardFunc: field('shardFunc', cleanShard) }),
      kuboSettings: { prefix: 'flatfs.datastore', sync: true },
      requiredSettings: ['sync'],
      storage: {
        make: flatfsAt,
        trial: tryFlatfs,
        marker: 'SHARDING',
        owns(path: string, isFile: boolean, leaf?: FolderLeaf) {
          const [, shard, file] = FLATFS_SHARD.exec(path) ?? []
          const length = Number(leaf?.shardFunc?.split('/').at(-1) ?? shard?.length)
          return FLATFS_FILE.test(path) || (shard?.length === length && (file !== undefined || !isFile))
        },
        canHaveStrays: true,
        roomFor: (bytes) => Math.ceil(bytes / PAGE_BYTES) * PAGE_BYTES,
        isKeptByCopy: true,
        target: {
          // Kubo would find no pins in it.
          parts: ['blocks'],
          fields: (now, { shard }) => ({
            shardFunc: cleanShard(shard ?? now.shardFunc ?? new NextToLast(2)),
          }),
          copyName: ({ shardFunc }) => String(shardFunc).split('/').slice(-2).join('-'),
          copyNames: /^(next-to-last|prefix|suffix)-\d+$/,
        },
      },
    },
    levelds: {
      parse: withPath,
      kuboSettings: { prefix: 'leveldb.datastore', compression: 'none' },
      storage: {
        make: levelDbAt,
        hasReader: true,
        marker: 'CURRENT',
        owns: isLevelDbFile,
        target: { parts: ['blocks', 'datastore'], copyName: ({ type }) => type, copyNames: /^levelds$/ },
        damage: LEVELDB_DAMAGE,
      },
    },
    // Kubo knows no such type, and so refuses the repo.
    pack: {
      parse: withPath,
      storage: {
        make: packAt,
        marker: 'journal',
        owns: (path, isFile) => isFile && isPackFile(path),
        roomFor: (bytes) => bytes + PACK_RECORD_BYTES,
        isKeptByCopy: true,
        target: { parts: ['blocks'], copyName: ({ type }) => type, copyNames: /^pack$/ },
        damage: PACK_DAMAGE,
      },
    },
    mem: {
      parse: () => ({}),
      storage: { make: ({ readOnly }: StoreSettings) => (readOnly ? emptyStore() : new MemoryDatastore()) },
    },
    // One that the application passes in. Kubo refuses this type, rather than find the store empty.
    external: { parse: () => ({ type: 'external' }), storage: 'given' },
    pebbleds: {
      parse: withPath,
      // No file of pebble's that has to be there has a fixed name.
      storage: {
        make: pebbleAt,
        hasReader: true,
        isReadOnly: true,
        marker: '.',
        owns: (path, isFile) => isFile && PEBBLE_FILE.test(path),
      },
    },
    badgerds: {
      parse: withPath,
      storage: {
        make: badgerAt,
        hasReader: true,
        isReadOnly: true,
        marker: 'MANIFEST',
        owns: (path, isFile) => isFile && BADGER_FILE.test(path),
      },
    },
  }),
)

export const typeOf = (leaf: Leaf): string => leaf.type ?? 'mem'

/** `undefined` for a type that has no folder or is unknown. */
export function folderKindOf(type: string): FolderKind | undefined {
  const storage = STORE_KINDS.get(type)?.storage
  return typeof storage === 'object' && 'marker' in storage ? storage : undefined
}

export const FOLDER_KINDS: FolderKind[] = [...STORE_KINDS.keys()].flatMap((type) => folderKindOf(type) ?? [])

/** No type falls back on another's row, whose store could overwrite the files. */
export function kindOf({ type, path }: FolderLeaf): FolderKind {
  const kind = folderKindOf(type)
  if (kind === undefined) throw unsupported(type, `The spec of ${path}`)
  return kind
}

export function unsupported(type: string, spec: string): UnsupportedDatastoreError {
  const types = [...STORE_KINDS]
    .filter(([, { storage }]) => typeof storage === 'object')
    .map(([type]) => type)
  return new UnsupportedDatastoreError(
    `${spec} asks for a store of type ${quote(type)}. Stowage reads only ${types.slice(0, -1).join(', ')} and ${types.at(-1)}. ` +
      'Make a new repo with the flatfs profile, and move the data with Kubo (ipfs dag export, ipfs dag import).',
  )
}

export function isReadOnlyKind(leaf: Leaf | undefined): boolean {
  return leaf !== undefined && folderKindOf(typeOf(leaf))?.isReadOnly === true
}

export function unwritable(type: string, repo: string): UnsupportedDatastoreError {
  return withAdvice(
    new UnsupportedDatastoreError(
      `Repo ${repo} has a store of type ${quote(type)}, which Stowage only reads.`,
    ),
    {
      kind: 'convertRepo',
      text: 'To change it, stop Kubo and call convert(), which moves it to flatfs and LevelDB.',
    },
    { kind: 'openReadOnly', text: 'To read it, open it with readOnly.' },
  )
}

export function emptyStore(): Datastore {
  return new NamespaceDatastore(new MemoryDatastore(), new Key('/'), { readOnly: true })
}
