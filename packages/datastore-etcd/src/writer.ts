import { setTimeout as sleep } from 'node:timers/promises'
import { sameValue, slices, throwIfAborted } from '@stowage/datastore-core/internal'
import { type AbortOptions, LimitExceededError } from '@stowage/interface-datastore'
import type { Fence } from './locks/fence.js'
import type { CallOptions, EtcdClient } from './wire/client.js'
import {
  type Compare,
  type Entry,
  holds,
  modifiedAt,
  type Operation,
  PUT,
  type Put,
  TXN,
} from './wire/messages.js'

/**
 * etcd's default limit on each list of a transaction. A nested transaction gets what the outer one leaves of the
 * limit.
 */
const MAX_OPERATIONS = 128
const MAX_NESTED = MAX_OPERATIONS / 2
/** Larger values are read and compared in this process, so that they do not count towards the size of the request. */
const MAX_COMPARED_BYTES = 64 * 1024
const MAX_PAUSE = 50

/** The entries of some names. Up to 128 are read at one revision. */
export async function readEntries(
  client: EtcdClient,
  names: Uint8Array[],
  options: CallOptions,
): Promise<Array<Entry | undefined>> {
  const entries: Array<Entry | undefined> = []
  for (const some of slices(names, MAX_OPERATIONS)) {
    const success = some.map((key) => ({ range: { key, local: options.local } }))
    for (const { range } of (await client.ask(TXN, { success }, options)).results)
      entries.push(range.entries[0])
  }
  return entries
}

/** Makes each change one atomic request, on the condition of a fence if there is one. */
export class Writer {
  readonly #client: EtcdClient
  readonly #fence: Fence | undefined

  constructor(client: EtcdClient, fence?: Fence) {
    this.#client = client
    this.#fence = fence
  }

  put(put: Put, options: AbortOptions): Promise<unknown> {
    return this.#fence === undefined
      ? this.#client.write(PUT, put, options)
      : this.commit([], [{ put }], options)
  }

  /** Resolves to whether the conditions held. */
  async commit(conditions: Compare[], operations: Operation[], options: AbortOptions): Promise<boolean> {
    const guard = await this.#fence?.condition(options)
    const compare = guard === undefined ? conditions : [guard, ...conditions]
    const failure = guard && [{ range: { key: guard.key, keysOnly: true } }]
    const success = this.#fitted(operations, compare.length)
    const { succeeded, results } = await this.#client.write(TXN, { compare, success, failure }, options)
    if (!succeeded && guard !== undefined) this.#fence?.check(results[0]?.range.entries[0])
    return succeeded
  }

  async commitIfHolding(
    expected: Array<{ name: Uint8Array; value: Uint8Array | null }>,
    operations: Operation[],
    options: AbortOptions,
  ): Promise<boolean> {
    if (expected.reduce((sum, { value }) => sum + (value?.length ?? 0), 0) <= MAX_COMPARED_BYTES)
      return await this.commit(
        expected.map(({ name, value }) => holds(name, value)),
        operations,
        options,
      )
    const names = expected.map(({ name }) => name)
    return await this.update(names, options, (found) =>
      expected.every(({ value }, at) => sameValue(value, found[at]?.value ?? null)) ? operations : undefined,
    )
  }

  /** Reads, decides and writes, and begins again if someone else was quicker. Resolves to whether it wrote. */
  async update(
    names: Uint8Array[],
    options: AbortOptions,
    decide: (found: Array<Entry | undefined>) => Operation[] | undefined,
  ): Promise<boolean> {
    for (let tries = 0; ; tries++) {
      const found = await readEntries(this.#client, names, options)
      const operations = decide(found)
      if (operations === undefined) return false
      const unchanged = names.map((name, at) => modifiedAt(name, found[at]?.modified ?? 0))
      if (await this.commit(unchanged, operations, options)) return true
      await sleep(Math.random() * Math.min(MAX_PAUSE, 2 ** tries))
      throwIfAborted(options.signal)
    }
  }

  #fitted(operations: Operation[], conditions: number): Operation[] {
    const isFlat = operations.length <= MAX_OPERATIONS
    if (isFlat && conditions <= MAX_OPERATIONS) return operations
    if (conditions <= MAX_NESTED && operations.length <= MAX_NESTED ** 2)
      return Array.from(slices(operations, MAX_NESTED), (success) => ({ txn: { success } }))
    throw new LimitExceededError(
      `${operations.length} writes on ${conditions} conditions are too many for ${this.#client.label}, and nothing was written. ` +
        `One commit takes ${MAX_NESTED ** 2} writes and ${MAX_NESTED} keys that were read, or ${MAX_OPERATIONS} of each.`,
    )
  }
}
