import { NamespaceDatastore, type Write } from '@stowage/datastore-core'
import { throwIfAborted } from '@stowage/datastore-core/internal'
import {
  type AbortOptions,
  type Datastore,
  InvalidValueError,
  Key,
  type KeyLike,
} from '@stowage/interface-datastore'
import { equals } from 'multiformats/bytes'
import { decode } from 'multiformats/hashes/digest'
import { identity } from 'multiformats/hashes/identity'
import type { Gaps } from '../pins/gaps.js'
import { PINS_ONLY, UNINDEXED_PINS } from '../retention/delete-guard.js'
import type { GcBarrier } from '../retention/gc-barrier.js'
import type { Question } from '../retention/kept-blocks.js'
import type { Filestore } from '../stores/filestore.js'

/** Begins a delete, or rejects if one of the blocks has to stay. */
type DeleteCheck = (
  keys: Key[],
  question: Pick<Question, 'ignores' | 'signal'>,
  begin: () => Promise<void>,
) => Promise<void>

/** The bytes of an identity block, which are in its multihash. Code 0 makes the base32 begin with A. */
function inlineBytes(key: Key): Uint8Array | undefined {
  if (!key.toString('latin1').startsWith('/A')) return undefined
  const multihash = decode(key.toBinary())
  return multihash.code === identity.code ? multihash.digest.slice() : undefined
}

/**
 * The store of blocks, keyed by multihash. It answers identity blocks without storage, and writes a block
 * once however many puts of it are in flight. It tells the barrier of every write, and relies on being
 * the only one that puts blocks in the store beneath.
 */
export class BlockStore extends NamespaceDatastore {
  /** Per key with puts in flight: how many, and what the last write among them stored. */
  readonly #puts = new Map<string, { calls: number; stored?: Uint8Array | undefined }>()

  readonly #store: Datastore
  readonly #barrier: GcBarrier
  readonly #gaps: Gaps
  readonly #checkDelete: DeleteCheck
  readonly #filestore: Filestore | undefined
  readonly #modes = new WeakMap<Key, 'force' | 'keepMfs'>()

  /** A block that is not stored is read from the `filestore`. */
  constructor(
    store: Datastore,
    { barrier, gaps }: { barrier: GcBarrier; gaps: Gaps },
    checkDelete: DeleteCheck,
    filestore?: Filestore,
  ) {
    super(store, new Key('/'))
    this.#store = store
    this.#barrier = barrier
    this.#gaps = gaps
    this.#checkDelete = checkDelete
    this.#filestore = filestore
  }

  /** Sets how a delete of this very object is checked. A call's options do not reach the primitives. */
  deleting(key: Key, mode: 'force' | 'keepMfs'): Key {
    this.#modes.set(key, mode)
    return key
  }

  /** Where to read one key. For a stored block this wrapper would only repeat the checks of the store beneath. */
  readerOf(key: Key): Datastore {
    return this.#filestore === undefined ? this.holderOf(key) : this
  }

  /** The same without the filestore, whose files may go at any time: a writer has to store its own copy. */
  holderOf(key: Key): Datastore {
    return inlineBytes(key) === undefined ? this.#store : this
  }

  override async put(key: KeyLike, value: Uint8Array, options?: AbortOptions): Promise<Key> {
    const id = String(key)
    const puts = this.#puts.get(id) ?? { calls: 0 }
    this.#puts.set(id, puts)
    puts.calls++
    try {
      return await super.put(key, value, options)
    } finally {
      if (--puts.calls === 0) this.#puts.delete(id)
    }
  }

  protected override async _get(key: Key, options: AbortOptions): Promise<Uint8Array | undefined> {
    return inlineBytes(key) ?? (await super._get(key, options)) ?? this.#filestore?.get(key, options)
  }

  protected override async _has(key: Key, options: AbortOptions): Promise<boolean> {
    return inlineBytes(key) !== undefined || super._has(key, options)
  }

  protected override async _getSize(key: Key, options: AbortOptions): Promise<number | undefined> {
    return (
      inlineBytes(key)?.length ??
      (await super._getSize(key, options)) ??
      this.#filestore?.getSize(key, options)
    )
  }

  protected override async _getMany(
    keys: Key[],
    options: AbortOptions,
  ): Promise<Array<Uint8Array | undefined>> {
    const inline = keys.map(inlineBytes)
    const stored = (
      await super._getMany(
        keys.filter((_, at) => inline[at] === undefined),
        options,
      )
    ).values()
    const values = inline.map((bytes) => bytes ?? stored.next().value)
    if (this.#filestore !== undefined)
      for (const [at, key] of keys.entries()) values[at] ??= await this.#filestore.get(key, options)
    return values
  }

  protected override _put(key: Key, value: Uint8Array, options: AbortOptions): Promise<void> {
    return this.#barrier.writing([{ key, value }], async () => {
      if (!this.#needsWriting({ key, value })) return
      await super._put(key, value, options)
      const puts = this.#puts.get(String(key))
      // A copy, because the first caller gets its buffer back before the others compare theirs with it.
      if (puts !== undefined && puts.calls > 1) puts.stored = new Uint8Array(value)
    })
  }

  protected override _delete(key: Key, options: AbortOptions): Promise<void> {
    return this._write([{ key, value: null }], options)
  }

  /** The writes come from one `putMany` or `deleteMany`, so they are all of one kind. */
  protected override async _write(all: Write[], options: AbortOptions): Promise<void> {
    const writes = all.filter((write) => this.#needsWriting(write))
    if (all[0]?.value !== null) return await this.#barrier.writing(all, () => super._write(writes, options))
    const keys = writes.map(({ key }) => key)
    const modes = keys.map((key) => this.#modes.get(key))
    const isForced = modes.every((mode) => mode === 'force')
    const remove = (): Promise<void> => super._write(writes, {})
    const begin = (): Promise<void> => {
      throwIfAborted(options.signal)
      return this.#barrier.deleting(keys, isForced ? this.#gaps.removing(keys, remove) : remove())
    }
    if (isForced) return await begin()
    const ignores = modes.includes('keepMfs') ? UNINDEXED_PINS : PINS_ONLY
    await this.#checkDelete(keys, { ...options, ignores }, begin)
  }

  #needsWriting({ key, value }: Write): boolean {
    const inline = inlineBytes(key)
    if (inline !== undefined) {
      if (value === null || equals(inline, value)) return false
      throw new InvalidValueError(
        'An identity CID holds its own bytes, and the bytes given are different ones.',
      )
    }
    const puts = this.#puts.size === 0 ? undefined : this.#puts.get(String(key))
    if (puts?.stored === undefined) return true
    if (value !== null && equals(puts.stored, value)) return false
    puts.stored = undefined
    return true
  }
}
