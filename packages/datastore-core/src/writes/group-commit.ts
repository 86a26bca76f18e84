export interface GroupCommitOptions<Item> {
  commit(items: Item[]): Promise<void>
  /** Calls `start` when a new group may be committed. Until then, the group gathers items. */
  schedule(start: () => Promise<void>): Promise<void>
  /** A group takes no more items once their sizes add up to this. */
  maxSize: number
  sizeOf(item: Item): number
}

export interface CommitGroup<Item> {
  readonly items: Item[]
  readonly committed: Promise<void>
}

/** Gathers the items of many calls into one commit. They share its cost, and its success or failure. */
export class GroupCommit<Item> {
  readonly #options: GroupCommitOptions<Item>
  #gathering: CommitGroup<Item> | undefined
  #size = 0

  /** `schedule` must not call `start` synchronously, since the group is still empty then. */
  constructor(options: GroupCommitOptions<Item>) {
    this.#options = options
  }

  /** Returns the group that the items have joined. The items of one call are never split. */
  add(items: Item[]): CommitGroup<Item> {
    const group = this.#gathering ?? this.#begin()
    for (const item of items) {
      group.items.push(item)
      this.#size += this.#options.sizeOf(item)
    }
    this.#gathering = this.#size < this.#options.maxSize ? group : undefined
    return group
  }

  #begin(): CommitGroup<Item> {
    const start = (): Promise<void> => {
      if (this.#gathering === group) this.#gathering = undefined
      return this.#options.commit(group.items)
    }
    const group: CommitGroup<Item> = { items: [], committed: this.#options.schedule(start) }
    this.#size = 0
    return group
  }
}
