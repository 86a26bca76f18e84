const ignore = (): void => {}

/**
 * Works on up to `width` groups at once, and yields the results in order. However it ends, no work is left
 * running. If the groups end with an error, the results before it come first.
 *
 * `groups` is given a function that returns the oldest work in flight. If that work ends before the next group
 * is ready, `groups` yields an empty group, so that the result is not held back.
 */
export async function* overlap<In, Out>(
  groups: (oldest: () => Promise<unknown> | undefined) => AsyncIterable<In[]>,
  work: (group: In[]) => Promise<Out>,
  width: number,
): AsyncGenerator<Out> {
  const running: Array<Promise<Out>> = []
  let sourceFailure: { error: unknown } | undefined

  async function* untilFailure(): AsyncGenerator<In[]> {
    try {
      yield* groups(() => running[0])
    } catch (error) {
      sourceFailure = { error }
    }
  }

  try {
    for await (const group of untilFailure()) {
      if (group.length > 0) {
        const result = work(group)
        // A failure is thrown later, in its place among the results.
        result.catch(ignore)
        running.push(result)
      }
      if (running.length >= (group.length === 0 ? 1 : width)) yield await (running.shift() as Promise<Out>)
    }
    while (running.length > 0) yield await (running.shift() as Promise<Out>)
    if (sourceFailure !== undefined) throw sourceFailure.error
  } finally {
    await Promise.allSettled(running)
  }
}
