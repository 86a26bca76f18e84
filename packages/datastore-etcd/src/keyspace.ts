import { Key } from '@stowage/interface-datastore'

const SLASH = 0x2f

export interface Span {
  key: Uint8Array
  end: Uint8Array
}

/** A store's names in etcd. After the prefix, a key's name goes on with `/` and a lock's with `#`, so they never clash. */
export class Keyspace {
  /** In latin1, with one character for each byte. */
  readonly #prefix: string

  constructor(prefix: string) {
    this.#prefix = Buffer.from(prefix).toString('latin1')
  }

  nameOf(key: Key): Uint8Array {
    return this.#name(key.toString('latin1'))
  }

  /** `undefined` for a name with a trailing slash, which another program has stored and no key can reach. */
  keyOf(name: Uint8Array): Key | undefined {
    const bytes = name.subarray(this.#prefix.length)
    return bytes.length > 1 && bytes.at(-1) === SLASH ? undefined : new Key(bytes)
  }

  spanOf({ start, end }: { start: string; end: string }): Span {
    return { key: this.#name(start), end: this.#name(end) }
  }

  /** The names of a lock's holders and waiters begin with the span's key. */
  spanOfLock(name: string): Span {
    const folder = `#locks/${encodeURIComponent(name)}`
    return this.spanOf({ start: `${folder}/`, end: `${folder}0` })
  }

  #name(bytes: string): Uint8Array {
    return Buffer.from(this.#prefix + bytes, 'latin1')
  }
}
