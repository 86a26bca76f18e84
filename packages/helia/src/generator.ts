import { mapResults } from '@stowage/datastore-core/internal'

/** `async function*` over a call's results, without the promises that it would add for each. */
export function generate<In, Out>(
  call: () => AsyncIterable<In>,
  map: (result: In) => Out,
): AsyncGenerator<Out> {
  const results = mapResults(call, map)
  const generator: AsyncGenerator<Out> = {
    next: results.next,
    return: results.return as AsyncGenerator<Out>['return'],
    async throw(error) {
      await results.return?.()
      throw error
    },
    [Symbol.asyncIterator]: () => generator,
    [Symbol.asyncDispose]: async () => void (await results.return?.()),
  }
  return generator
}
