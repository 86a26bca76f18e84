import { setTimeout as sleep } from 'node:timers/promises'
import { throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, OperationFailedError } from '@stowage/interface-datastore'
import type { CID } from 'multiformats/cid'
import pLimit from 'p-limit'
import type { Parts } from '../peer/parts.js'
import { isWhollyServed, type Pin } from '../state/pin.js'
import { CLUSTER_NAME } from '../storage/copies.js'

/** A search goes through the links of all pinned blocks, and anyone can cause one. Searches get this share of the time. */
const SEARCHING_SHARE = 0.25
const MAX_PAUSE = 1000

/** Finds which of the pins that this peer holds has a block in its DAG. */
export class HeldPins {
  readonly #parts: Parts
  readonly #oneAtATime = pLimit(1)
  #nextSearchAt = 0

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async around(cid: CID, options: AbortOptions): Promise<Pin | undefined> {
    const { repo, settings, tracker, pinSet } = this.#parts
    if (settings.kubo !== undefined) return undefined
    if (!(await repo.blocks.has(cid, options))) {
      // The repo knows pinned blocks by a part of their hashes, so a made-up CID can look like one that it has lost.
      if (!(await repo.pins.isPinned(cid, options))) return undefined
      throw new OperationFailedError('It lacks that block, which one of its pins may lead to.')
    }
    for (const root of await this.#rootsAbove(cid, options)) {
      const held = tracker.held.has(String(root)) ? String(root) : await this.#proxiedBy(root, options)
      if (held === undefined || !tracker.held.has(held)) continue
      const pin = await pinSet.get(held, options)
      if (isWhollyServed(pin)) return pin
    }
    return undefined
  }

  #rootsAbove(cid: CID, { signal }: AbortOptions): Promise<CID[]> {
    return this.#oneAtATime(async () => {
      throwIfAborted(signal)
      const pause = this.#nextSearchAt - performance.now()
      if (pause > 0) await sleep(Math.min(pause, MAX_PAUSE))
      const [began, roots] = [performance.now(), [] as CID[]]
      // Under another codec, the same bytes would have links that no pin keeps.
      const query = { cid, type: 'indirect', byCodec: true, signal } as const
      try {
        for await (const { root } of this.#parts.repo.pins.ls(query)) roots.push(root as CID)
        return roots
      } finally {
        this.#nextSearchAt = began + (performance.now() - began) / SEARCHING_SHARE
      }
    })
  }

  /** The name of a proxy pin ends with the CID that it keeps. */
  async #proxiedBy(root: CID, options: AbortOptions): Promise<string | undefined> {
    const { name } = (await this.#parts.storage.pinOf(root, options)) ?? {}
    return name?.startsWith(CLUSTER_NAME) ? name.split(':').at(-1) : undefined
  }
}
