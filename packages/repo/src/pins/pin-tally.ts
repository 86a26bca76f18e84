import { ByteMap } from '@stowage/dag/internal'
import { CID } from 'multiformats/cid'
import { type Claim, LinkGraph } from './link-graph.js'
import { bareIdOf, idOf, listsIn } from './link-lists.js'
import { ROOT_TYPES } from './pin-format.js'
import { isProxyPin } from './tag-format.js'

const TYPES = [...ROOT_TYPES, 'tag'] as const

/** A pin, or a tag under its proxy. */
export interface Root {
  cid: CID
  type: (typeof TYPES)[number]
}

export const rootOf = (pin: Root & { id?: string | undefined }): Root =>
  isProxyPin(pin) ? { cid: pin.cid, type: 'tag' } : pin

/** About what a key costs, in the datastore or here. */
const KEY_BYTES = 100
/** A root's state has two bits for each claim: whether it is counted, and whether that has been settled. */
const COUNTED: Record<Claim, number> = { kept: 1, whole: 4 }
const SETTLED: Record<Claim, number> = { kept: 2, whole: 8 }
const STATES = 16

function keyOf({ cid, type }: Root): Uint8Array {
  const key = new Uint8Array(1 + cid.bytes.length)
  key[0] = TYPES.indexOf(type)
  key.set(cid.bytes, 1)
  return key
}

/** The pins and their link lists, as far as they have been loaded. */
export class PinTally {
  readonly graph = new LinkGraph()
  rootCount = 0
  /** The bytes of all stored lists, and a cost for each record and each pin that has gone. */
  #weight = 0
  /** The value is the root's node times `STATES`, plus its state. */
  readonly #roots = new ByteMap()

  /** What a compaction would drop, less what it would keep. */
  get excess(): number {
    return this.#weight + KEY_BYTES * (this.#roots.size - this.rootCount) - 2 * this.graph.keptBytes
  }

  addRecord(record: Uint8Array): void {
    this.#weight += KEY_BYTES + record.length
    for (const list of listsIn(record)) this.graph.addList(list)
  }

  has(root: Root): boolean {
    return (((this.#roots.get(keyOf(root)) ?? 0) % STATES) & COUNTED.kept) !== 0
  }

  /** What loading reads may be older than a change that has been noted, so with `isLoaded` it yields to that. */
  set(root: Root, claim: Claim, isCounted: boolean, isLoaded = false): void {
    const key = keyOf(root)
    const value =
      this.#roots.get(key) ?? STATES * this.graph.nodeOf((root.type === 'direct' ? bareIdOf : idOf)(root.cid))
    const [node, state] = [Math.floor(value / STATES), value % STATES]
    if (isLoaded && (state & SETTLED[claim]) !== 0) return
    const next = (state & ~COUNTED[claim]) | SETTLED[claim] | (isCounted ? COUNTED[claim] : 0)
    this.#roots.set(key, STATES * node + next)
    if (((state & COUNTED[claim]) !== 0) === isCounted) return
    this.graph.count(node, claim, isCounted ? 1 : -1)
    if (claim === 'kept') this.rootCount += isCounted ? 1 : -1
  }

  /** For a read-only repo. Counts just these roots from now on. */
  async keepOnly(pages: AsyncIterable<Root[]>): Promise<void> {
    const stored = new ByteMap()
    for await (const page of pages) {
      for (const root of page) {
        stored.set(keyOf(root))
        this.set(root, 'kept', true)
      }
    }
    if (stored.size === this.rootCount) return
    for (const root of this.roots(() => true)) if (!stored.has(keyOf(root))) this.set(root, 'kept', false)
  }

  /** The roots whose nodes pass a test. */
  *roots(test: (node: number) => boolean): Generator<Root & { node: number }> {
    for (let at = 0; at < this.#roots.size; at++) {
      const [key, value] = [this.#roots.keyAt(at), this.#roots.valueAt(at)]
      const node = Math.floor(value / STATES)
      if (((value % STATES) & COUNTED.kept) === 0 || !test(node)) continue
      yield { cid: CID.decode(key.slice(1)), type: TYPES[key[0] as number] as Root['type'], node }
    }
  }
}
