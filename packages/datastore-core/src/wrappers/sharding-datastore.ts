import { type Datastore, Key, OpenFailedError } from '@stowage/interface-datastore'
import { checkStore } from '../checks/arguments.js'
import { unlessAbsent } from '../checks/failure.js'
import { parseShardFun, type Shard } from '../shard.js'
import { ROOT } from './key-prefix.js'
import { type KeyTransform, transformRouter } from './key-transform-datastore.js'
import { NamespaceDatastore } from './namespace-datastore.js'
import { RoutingDatastore } from './routing-datastore.js'
import { narrowestShape } from './wrapper-datastore.js'

const MARKER = new Key('/SHARDING')

/** Spreads keys over prefixes: `/ABCDE` is stored as `/CD/ABCDE`. The key `/SHARDING` records how. */
export class ShardingDatastore extends RoutingDatastore {
  readonly shard: Shard
  readonly #store: Datastore

  private constructor(store: Datastore, shard: Shard) {
    const { minSegments = 0, maxBytes = Infinity, textOnly } = store.keyShape ?? {}
    const keyShape = narrowestShape([
      { minSegments: minSegments - 1, maxBytes: maxBytes - shard.param - 1, textOnly },
    ])
    super(transformRouter(store, shardTransform(shard), keyShape))
    this.shard = shard
    this.#store = store
  }

  /** Opens a store, and marks it as sharded if it is empty. Refuses one that is sharded otherwise. */
  static async createOrOpen(store: Datastore, shard: Shard | string): Promise<ShardingDatastore> {
    const sharded = new ShardingDatastore(
      checkStore(store, 'ShardingDatastore'),
      parseShardFun(String(shard)),
    )
    await sharded.open()
    return sharded
  }

  /** Opens a sharded store with the function that its marker names. */
  static async open(store: Datastore): Promise<ShardingDatastore> {
    // Through a wrapper, so that a failure closes the store only if no other wrapper is using it.
    const view = new NamespaceDatastore(checkStore(store, 'ShardingDatastore'), ROOT)
    await view.open()
    try {
      const shard = await readMarker(view)
      if (shard !== undefined) return await ShardingDatastore.createOrOpen(store, shard)
      throw new OpenFailedError(
        `The store has no ${MARKER} marker. Use ShardingDatastore.createOrOpen for a new one.`,
      )
    } finally {
      await view.close()
    }
  }

  protected override async _open(): Promise<void> {
    await super._open()
    try {
      const marked = await readMarker(this.#store)
      if (marked === undefined) await writeMarker(this.#store, this.shard)
      else if (String(marked) !== String(this.shard)) {
        throw new OpenFailedError(
          `The store is sharded by ${marked}, but ${this.shard} was asked for. Open it with the function that it has.`,
        )
      }
    } catch (error) {
      await Promise.allSettled([this._close()])
      throw error
    }
  }
}

function shardTransform(shard: Shard): KeyTransform {
  return {
    // A slash or half a character in the shard's name would not be one segment of text.
    convert: (key) =>
      new Key(shard.fun(key.toString('latin1').slice(1)).replace(/[/\x80-\xff]/g, '_')).child(key),
    invert(stored) {
      const rest = stored.uint8Array().subarray(shard.param + 1)
      return rest.length === 0 ? ROOT : new Key(rest)
    },
  }
}

async function readMarker(store: Datastore): Promise<Shard | undefined> {
  const marker = await unlessAbsent(() => store.get(MARKER))
  try {
    return marker && parseShardFun(new TextDecoder().decode(marker))
  } catch (cause) {
    throw new OpenFailedError(`The store's ${MARKER} marker is damaged: ${(cause as Error).message}`, {
      cause,
    })
  }
}

async function writeMarker(store: Datastore, shard: Shard): Promise<void> {
  for await (const _ of store.queryKeys({ limit: 1 })) {
    throw new OpenFailedError(
      `The store holds keys but no ${MARKER} marker, and sharding would hide them. Copy them to a new sharded store.`,
    )
  }
  await store.put(MARKER, new TextEncoder().encode(`${shard}\n`))
  // Entries that outlived their marker in a crash could never be opened again.
  await store.sync()
}
