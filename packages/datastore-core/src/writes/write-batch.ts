import type { AbortOptions, Batch, Key, KeyLike } from '@stowage/interface-datastore'
import type { Write } from '../base/store-types.js'
import { toValue } from '../checks/arguments.js'

/** A put that holds its own copy of the value, for writes that wait while the caller goes on. */
export function ownedPut(key: Key, value: unknown): Write {
  return { key, value: new Uint8Array(toValue(value, key)) }
}

export function borrowedPut(key: Key, value: unknown): Write {
  return { key, value: toValue(value, key) }
}

/** The last write to each key: all that a sequence of writes comes to. */
export function lastPerKey(writes: readonly Write[]): Write[] {
  const last = new Map<string, Write>()
  for (const write of writes) last.set(write.key.toString('latin1'), write)
  return [...last.values()]
}

export class WriteBatch implements Batch {
  readonly #checkKey: (key: KeyLike) => Key
  readonly #apply: (writes: Write[], options?: AbortOptions) => Promise<void>
  readonly #makePut: typeof ownedPut
  #writes: Write[] = []

  constructor(
    checkKey: (key: KeyLike) => Key,
    apply: (writes: Write[], options?: AbortOptions) => Promise<void>,
    makePut = ownedPut,
  ) {
    this.#makePut = makePut
    this.#checkKey = checkKey
    this.#apply = apply
  }

  put(key: KeyLike, value: Uint8Array): void {
    this.#writes.push(this.#makePut(this.#checkKey(key), value))
  }

  delete(key: KeyLike): void {
    this.#writes.push({ key: this.#checkKey(key), value: null })
  }

  async commit(options?: AbortOptions): Promise<void> {
    const writes = this.#writes
    this.#writes = []
    try {
      await this.#apply(writes, options)
    } catch (error) {
      this.#writes = writes.concat(this.#writes)
      throw error
    }
  }
}
