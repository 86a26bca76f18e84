import { InvalidParametersError, type Source } from '@stowage/interface-datastore'

/** Keeps a synchronous source synchronous, so that the store can fill its groups without waiting. */
export function mapSource<In, Out>(source: Source<In>, map: (item: In) => Out): Source<Out> {
  if (
    typeof source !== 'object' ||
    source === null ||
    !(Symbol.asyncIterator in source || Symbol.iterator in source)
  ) {
    throw new InvalidParametersError('Expected an iterable or an async iterable, such as an array.')
  }
  if (Symbol.asyncIterator in source) {
    return (async function* () {
      for await (const item of source) yield map(item)
    })()
  }
  return (function* () {
    for (const item of source) yield map(item)
  })()
}

/**
 * Maps the results of a call that is made once they are iterated, and skips those that map to `undefined`.
 * A generator would do, but would add a quarter to the time of a listing.
 */
export function mapResults<In, Out>(
  call: () => AsyncIterable<In>,
  map: (result: In) => Out | undefined | Promise<Out>,
  explain = (error: unknown): unknown => error,
): AsyncIterableIterator<Out> {
  let results: AsyncIterator<In> | undefined
  let left = false
  const fail = (error: unknown): Promise<never> => Promise.reject(explain(error))
  const step = (result: IteratorResult<In>): IteratorResult<Out> | Promise<IteratorResult<Out>> => {
    if (result.done) return result
    try {
      const value = map(result.value)
      if (value instanceof Promise) return value.then((value) => ({ value, done: false }), leave)
      return value === undefined ? mapped.next() : { value, done: false }
    } catch (error) {
      return leave(error)
    }
  }
  const leave = async (error: unknown): Promise<never> => {
    await mapped.return?.()
    throw error
  }
  const mapped: AsyncIterableIterator<Out> = {
    next() {
      if (left) return Promise.resolve({ value: undefined, done: true })
      try {
        results ??= call()[Symbol.asyncIterator]()
        return results.next().then(step, fail)
      } catch (error) {
        left = true
        return fail(error)
      }
    },
    async return(value) {
      left = true
      await results?.return?.()
      return { value, done: true }
    },
    [Symbol.asyncIterator]: () => mapped,
  }
  return mapped
}

/** Cuts a source into lists of at most `size` items. */
export async function* pagesOf<T>(source: Source<T>, size = 250): AsyncGenerator<T[]> {
  let page: T[] = []
  for await (const item of source) {
    if (page.push(item) < size) continue
    yield page
    page = []
  }
  if (page.length > 0) yield page
}
