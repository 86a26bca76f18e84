/** Random, so that no DAG can be made to fall into one slot. */
const SEED = Math.floor(Math.random() * 2 ** 32)
/** Those of a CID with a hash of 256 bits. */
const USUAL_BYTES = 36

/**
 * A map from bytes to numbers, for the millions of multihashes that a walk meets. An entry takes its bytes and
 * some 20 more, outside the JavaScript heap: a third of what a `Map` with text keys takes, and without its limit
 * of 16 million. Entries keep the order in which they came, and are never removed.
 */
export class ByteMap {
  size = 0
  #bytes: Uint8Array
  /** Entry `n` has the bytes from `#bounds[n]` up to `#bounds[n + 1]`. */
  #bounds: Uint32Array
  #values: Float64Array
  /** An entry's number plus one, or 0. Always at least half empty. */
  #slots: Uint32Array

  /** Begins with room for so many entries of a usual length. */
  constructor(expected = 1) {
    const room = 2 ** Math.ceil(Math.log2(Math.max(8, expected + 1)))
    this.#bytes = new Uint8Array(Math.max(64, USUAL_BYTES * expected))
    this.#bounds = new Uint32Array(room)
    this.#values = new Float64Array(room)
    this.#slots = new Uint32Array(2 * room)
  }

  get(key: Uint8Array): number | undefined {
    const entry = this.#slots[this.#slotOf(key)] as number
    return entry === 0 ? undefined : this.#values[entry - 1]
  }

  /** The key's position in the order of the entries. */
  entryOf(key: Uint8Array): number | undefined {
    const entry = this.#slots[this.#slotOf(key)] as number
    return entry === 0 ? undefined : entry - 1
  }

  has(key: Uint8Array): boolean {
    return this.#slots[this.#slotOf(key)] !== 0
  }

  set(key: Uint8Array, value = 0): void {
    const slot = this.#slotOf(key)
    const entry = this.#slots[slot] || this.#append(key, slot)
    this.#values[entry - 1] = value
  }

  /** Gives the key's value, which is `value` if it had none. */
  getOrSet(key: Uint8Array, value = 0): number {
    const slot = this.#slotOf(key)
    const entry = this.#slots[slot] as number
    if (entry !== 0) return this.#values[entry - 1] as number
    this.#append(key, slot)
    this.#values[this.size - 1] = value
    return value
  }

  keyAt(entry: number): Uint8Array {
    return this.#bytes.subarray(this.#bounds[entry], this.#bounds[entry + 1])
  }

  valueAt(entry: number): number {
    return this.#values[entry] as number
  }

  *keys(): Generator<Uint8Array> {
    for (let entry = 0; entry < this.size; entry++) yield this.keyAt(entry)
  }

  /** The slot that has the key, or else the empty one that it would get. */
  #slotOf(key: Uint8Array): number {
    const mask = this.#slots.length - 1
    for (let slot = hashOf(key, 0, key.length) & mask; ; slot = (slot + 1) & mask) {
      const entry = this.#slots[slot] as number
      if (entry === 0 || this.#matches(entry - 1, key)) return slot
    }
  }

  #matches(entry: number, key: Uint8Array): boolean {
    const start = this.#bounds[entry] as number
    if (this.#bounds[entry + 1] !== start + key.length) return false
    // From the end, since multihashes begin alike.
    for (let at = key.length - 1; at >= 0; at--) if (this.#bytes[start + at] !== key[at]) return false
    return true
  }

  #append(key: Uint8Array, slot: number): number {
    const start = this.#bounds[this.size] as number
    this.#bytes = withRoom(this.#bytes, start + key.length)
    this.#bounds = withRoom(this.#bounds, this.size + 2)
    this.#values = withRoom(this.#values, this.size + 1)
    this.#bytes.set(key, start)
    this.#bounds[++this.size] = start + key.length
    this.#slots[slot] = this.size
    if (2 * this.size > this.#slots.length) this.#spread()
    return this.size
  }

  #spread(): void {
    const slots = new Uint32Array(2 * this.#slots.length)
    const mask = slots.length - 1
    for (let entry = 0; entry < this.size; entry++) {
      let slot = hashOf(this.#bytes, this.#bounds[entry] as number, this.#bounds[entry + 1] as number) & mask
      while (slots[slot] !== 0) slot = (slot + 1) & mask
      slots[slot] = entry + 1
    }
    this.#slots = slots
  }
}

/** FNV-1a, with the high bits folded into the low ones that pick a slot. */
function hashOf(bytes: Uint8Array, start: number, end: number): number {
  let hash = SEED
  for (let at = start; at < end; at++) hash = Math.imul(hash ^ (bytes[at] as number), 0x01000193)
  return hash ^ (hash >>> 15)
}

export function withRoom<Items extends Uint8Array | Uint32Array | Float64Array>(
  items: Items,
  length: number,
): Items {
  if (length <= items.length) return items
  const larger = new (items.constructor as new (length: number) => Items)(Math.ceil(1.5 * length))
  larger.set(items)
  return larger
}
