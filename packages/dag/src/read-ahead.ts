import type { Source } from '@stowage/interface-datastore'

/** Maps items in order, with at most `width` calls begun and not yet yielded. None outlives the loop. */
export async function* mapAhead<In, Out>(
  items: Source<In>,
  width: number,
  map: (item: In) => Promise<Out>,
): AsyncGenerator<Out> {
  const begun: Array<Promise<Out>> = []
  try {
    for await (const item of items) {
      if (begun.push(awaitedLater(map(item))) >= width) yield await (begun.shift() as Promise<Out>)
    }
    while (begun.length > 0) yield await (begun.shift() as Promise<Out>)
  } finally {
    await Promise.allSettled(begun)
  }
}

/** For work that is begun early: its failure is thrown when its turn comes, if that ever does. */
export function awaitedLater<T>(work: Promise<T>): Promise<T> {
  work.catch(() => {})
  return work
}
