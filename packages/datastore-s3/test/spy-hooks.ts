/** The conformance suite's hooks, for a store that has its `spy` client and can make `another` on the same objects. */
export const SPY_HOOKS = {
  createSecondHandle: ({ another }) => another(),
  // A read shows which object holds the key.
  async breakWritesTo(store, key) {
    await store.has(key)
    const name = store.spy.named('HeadObject').at(-1).input.Key
    return store.spy.intercept(/Put|Delete/, (input, send) =>
      (input.Delete?.Objects ?? [input]).some(({ Key }) => Key === name)
        ? Promise.reject(new Error('injected'))
        : send(),
    )
  },
  breakStore: ({ spy }) => spy.fail(/./, 'InternalError'),
  countValueReads: ({ spy }) => spy.named('GetObject').length,
}
