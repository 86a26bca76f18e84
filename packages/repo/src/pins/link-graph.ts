import { ByteMap, withRoom } from '@stowage/dag/internal'
import { codecIn, hasList, ID_BYTES, idUnder, type LinkList, sizeOfList } from './link-lists.js'

/** A root keeps the blocks that it leads to. If Stowage has checked it, they are also known to be all there. */
export type Claim = 'kept' | 'whole'

const [NO_LINKS, UNKNOWN] = [0, -1]

/**
 * The link lists in memory, with a count of references to each block. A root that comes or goes changes only the
 * counts of the blocks that it alone leads to, and of their children. Blocks go by numbers, called nodes.
 */
export class LinkGraph {
  /** What the lists of the kept nodes take in the datastore. */
  keptBytes = 0
  /** The kept nodes whose lists are missing. While there are any, every other block may be kept too. */
  unknownCount = 0

  /** By id: where the node's list is in `#links`. */
  readonly #nodes = new ByteMap()
  /** Each list is its length, and then its nodes. The first is empty. */
  #links = new Uint32Array(64)
  #linksEnd = 1
  readonly #counts: Record<Claim, Uint32Array> = { kept: new Uint32Array(64), whole: new Uint32Array(64) }
  readonly #codecs = new Set<number>()

  nodeOf(id: Uint8Array): number {
    const node = this.#nodes.entryOf(id)
    if (node !== undefined) return node
    this.#nodes.set(id, hasList(id) ? UNKNOWN : NO_LINKS)
    this.#codecs.add(codecIn(id))
    for (const claim of ['kept', 'whole'] as const)
      this.#counts[claim] = withRoom(this.#counts[claim], this.#nodes.size)
    return this.#nodes.size - 1
  }

  /** The kept nodes of a block. Its bytes can be linked to under several codecs. */
  keptNodesOf(multihash: Uint8Array, codecs: Iterable<number> = this.#codecs): number[] {
    const nodes = [...codecs].flatMap((codec) => this.#nodes.entryOf(idUnder(multihash, codec)) ?? [])
    return nodes.filter((node) => this.#counts.kept[node] !== 0)
  }

  has(id: Uint8Array, claim: Claim): boolean {
    const node = this.#nodes.entryOf(id)
    return node !== undefined && this.#counts[claim][node] !== 0
  }

  hasListOf(id: Uint8Array): boolean {
    return (this.#nodes.get(id) ?? UNKNOWN) !== UNKNOWN
  }

  addList({ id, links }: LinkList): void {
    if (this.hasListOf(id)) return
    const [node, start, length] = [this.nodeOf(id), this.#linksEnd, links.length / ID_BYTES]
    this.#linksEnd += 1 + length
    this.#links = withRoom(this.#links, this.#linksEnd)
    this.#links[start] = length
    for (let at = 0; at < length; at++)
      this.#links[start + 1 + at] = this.nodeOf(links.subarray(ID_BYTES * at, ID_BYTES * (at + 1)))
    this.#nodes.set(id, start)
    if (this.#counts.kept[node] !== 0) {
      this.unknownCount--
      this.keptBytes += sizeOfList(length)
    }
    for (const claim of ['kept', 'whole'] as const)
      if (this.#counts[claim][node] !== 0)
        for (const child of this.#childrenOf(node)) this.count(child, claim, 1)
  }

  count(root: number, claim: Claim, change: 1 | -1): void {
    const [counts, links] = [this.#counts[claim], this.#links]
    const due = [root]
    for (let node = due.pop(); node !== undefined; node = due.pop()) {
      const count = (counts[node] as number) + change
      counts[node] = count
      const start = count === (change > 0 ? 1 : 0) ? this.#nodes.valueAt(node) : NO_LINKS
      if (start === NO_LINKS) continue
      const length = start === UNKNOWN ? 0 : (links[start] as number)
      if (claim === 'kept' && start === UNKNOWN) this.unknownCount += change
      else if (claim === 'kept') this.keptBytes += change * sizeOfList(length)
      for (let at = 1; at <= length; at++) due.push(links[start + at] as number)
    }
  }

  *keptLists(): Generator<LinkList> {
    for (const node of this.#keptNodes()) {
      if (this.#nodes.valueAt(node) <= NO_LINKS) continue
      const children = this.#childrenOf(node)
      const links = new Uint8Array(ID_BYTES * children.length)
      for (const [at, child] of children.entries()) links.set(this.#nodes.keyAt(child), ID_BYTES * at)
      yield { id: this.#nodes.keyAt(node), links }
    }
  }

  /** A test for the ids that are kept now, with all the lists beneath them. */
  fullyListed(): (id: Uint8Array) => boolean {
    const isListed = new Uint8Array(this.#nodes.size)
    for (const node of this.#keptNodes()) isListed[node] = 1
    const unknown = [...this.#keptNodes()].filter((node) => this.#nodes.valueAt(node) === UNKNOWN)
    for (const node of this.ancestry()(unknown)) isListed[node] = 0
    return (id) => isListed[this.#nodes.entryOf(id) ?? -1] === 1
  }

  /** Gives a function that extends some kept nodes by all that lead to them now. */
  ancestry(): (nodes: number[]) => number[] {
    // The parents of node n lie in `parents`, from `bounds[n]` up to `bounds[n + 1]`.
    const bounds = new Uint32Array(this.#nodes.size + 1)
    for (const node of this.#keptNodes())
      for (const child of this.#childrenOf(node)) (bounds[child] as number)++
    for (let node = 1; node < bounds.length; node++) (bounds[node] as number) += bounds[node - 1] as number
    const parents = new Uint32Array(bounds.at(-1) as number)
    for (const node of this.#keptNodes())
      for (const child of this.#childrenOf(node)) parents[--(bounds[child] as number)] = node

    const isFound = new Uint8Array(this.#nodes.size)
    return (nodes) => {
      const found = [...nodes]
      for (const node of found) isFound[node] = 1
      for (const node of found) {
        for (const parent of parents.subarray(bounds[node], bounds[node + 1])) {
          if (isFound[parent] === 0) found.push(parent)
          isFound[parent] = 1
        }
      }
      for (const node of found) isFound[node] = 0
      return found
    }
  }

  *#keptNodes(): Generator<number> {
    for (let node = 0; node < this.#nodes.size; node++) if (this.#counts.kept[node] !== 0) yield node
  }

  #childrenOf(node: number): Uint32Array {
    const start = Math.max(NO_LINKS, this.#nodes.valueAt(node))
    return this.#links.subarray(start + 1, start + 1 + (this.#links[start] as number))
  }
}
