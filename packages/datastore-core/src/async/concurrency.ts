import type { Awaitable } from '../base/store-types.js'

const MAX_IN_FLIGHT = 16

/**
 * Maps items with a bounded number of calls in flight. After a failure it starts no more, and rejects only
 * once the others have settled, so that no work outlives the call.
 */
export async function mapConcurrently<In, Out>(
  items: readonly In[],
  map: (item: In) => Awaitable<Out>,
): Promise<Out[]> {
  const results: Out[] = []
  const failures: unknown[] = []
  const queue = items.entries()
  const work = async (): Promise<void> => {
    for (const [at, item] of queue) {
      if (failures.length > 0) return
      try {
        results[at] = await map(item)
      } catch (error) {
        failures.push(error)
      }
    }
  }
  await Promise.all(Array.from({ length: Math.min(MAX_IN_FLIGHT, items.length) }, work))
  if (failures.length > 0) throw failures[0]
  return results
}

/** Acts on every item at once, even if some fail, and then rejects with the first failure. */
export async function onEach<In, Out>(
  items: Iterable<In>,
  act: (item: In) => Awaitable<Out>,
): Promise<Out[]> {
  // Not an async function, which would cost three more promise steps for each item.
  const begin = (item: In): Awaitable<Out> => {
    try {
      return act(item)
    } catch (error) {
      return Promise.reject(error)
    }
  }
  const results = await Promise.allSettled(Array.from(items, begin))
  return results.map((result) => {
    if (result.status === 'rejected') throw result.reason
    return result.value
  })
}
