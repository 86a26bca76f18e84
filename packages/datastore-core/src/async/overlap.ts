const ignore = (): void => {}

/**
 * Works on up to `width` groups at once, and yields the results in order. However it ends, no work is left
 * running. If the groups end with an error, the results before it come first.
 *
 * `groups` gets a way to ask for the oldest work, and yields an empty group if that ends before it has more.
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
        // A failure is thrown when its turn comes.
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
