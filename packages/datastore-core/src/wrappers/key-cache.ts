import { LRUCache } from 'lru-cache'

/** What is known of a key. */
export type Knowledge =
  | { present: false }
  | {
      present: true
      size: number
      value?: Uint8Array
      /** When the entry expires in the store, once that has been asked. */
      expires?: number
    }

/** About what an entry takes in memory, so that absences and empty values count towards the bound too. */
const ENTRY_OVERHEAD = 128

/** Remembers keys within a bound in bytes and an age, and forgets the least recently used first. */
export class KeyCache {
  readonly #entries: LRUCache<string, { knowledge: Knowledge; learnt: number }>
  readonly #maxBytes: number
  readonly #maxAge: number

  constructor(maxBytes: number, maxAge: number) {
    this.#maxBytes = maxBytes
    this.#maxAge = maxAge
    // LRUCache takes only whole, finite bounds above 0.
    this.#entries = new LRUCache({ maxSize: Math.min(Math.floor(maxBytes) || 1, Number.MAX_SAFE_INTEGER) })
  }

  recall(id: string): Knowledge | undefined {
    const entry = this.#entries.get(id)
    // Not LRUCache's own ttl, which has to be whole and finite too, and serves an entry at exactly that age.
    if (entry === undefined || performance.now() - entry.learnt < this.#maxAge) return entry?.knowledge
    this.forget(id)
    return undefined
  }

  /** Copies the value. Of one that would fill over half of the cache, only the size is kept. */
  learn(id: string, given: Knowledge): void {
    const value = given.present && given.size <= this.#maxBytes / 2 ? given.value : undefined
    const knowledge = given.present ? { ...given, value: value && new Uint8Array(value) } : given
    const size = ENTRY_OVERHEAD + id.length + (value?.length ?? 0)
    this.#entries.set(id, { knowledge, learnt: performance.now() }, { size })
  }

  forget(id: string): void {
    this.#entries.delete(id)
  }

  clear(): void {
    this.#entries.clear()
  }
}
