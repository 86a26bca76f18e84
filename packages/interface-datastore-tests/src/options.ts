import type { Abilities, Datastore, Key } from '@stowage/interface-datastore'

export interface SuiteOptions<Store extends Datastore = Datastore> {
  /** Makes a new, empty store for one test. The suite opens it. */
  setup(): Store | Promise<Store>
  /** Removes what `setup` made. The suite has closed the store by then. */
  teardown?: { method(store: Store): unknown }['method'] | undefined

  /** The runner's functions. The default is the global ones, or else those of `node:test`. */
  describe?: { method(name: string, body: () => void): unknown }['method'] | undefined
  it?: { method(name: string, test: () => Promise<void>): unknown }['method'] | undefined

  /**
   * The abilities that the store must declare. Without this, the tests of undeclared abilities are
   * reported as skipped; with it, they are left out.
   */
  abilities?: Abilities | undefined
  /** Makes the storage beneath fail from now on. Adds the tests that a failure is never taken for absence. */
  breakStore?: { method(store: Store): unknown }['method'] | undefined
  /** How many values the store has read so far. Adds the test that key queries read none. */
  countValueReads?: { method(store: Store): number }['method'] | undefined
  /** How many cursors the store has open. Adds the test that leaving a loop frees them. */
  countOpenCursors?: { method(store: Store): number }['method'] | undefined
  /**
   * Makes every put and delete of this key fail in the storage beneath, and returns a function that ends the fault.
   * Adds the tests of a write that fails part-way.
   */
  breakWritesTo?:
    | { method(store: Store, key: Key): (() => unknown) | Promise<() => unknown> }['method']
    | undefined
  /**
   * Makes another store object on the data of `store`, as a second process would. The suite opens and closes it.
   * Adds the tests that the promises hold between the two.
   */
  createSecondHandle?: { method(store: Store): Datastore | Promise<Datastore> }['method'] | undefined

  /**
   * How much the tests of large data store: 10,050 `entries` and 17 MiB of `bytes` by default. Less suits a store
   * that is slow or billed, but a fault past these amounts then goes unseen.
   */
  bulk?: { entries?: number | undefined; bytes?: number | undefined } | undefined
  /** Picks the random operations. The default is 1. */
  seed?: number | undefined
  /** Milliseconds per test, under vitest and mocha. The default is 60,000. */
  timeout?: number | undefined
}

const OPTIONS = [
  'setup',
  'teardown',
  'abilities',
  'breakStore',
  'countValueReads',
  'countOpenCursors',
  'breakWritesTo',
  'createSecondHandle',
  'bulk',
  'seed',
  'timeout',
]

/** The defaults are just past 10,000 entries and 16 MiB, and so past every smaller round number too. */
export const BULK = {
  entries: { least: 1001, usual: 10_050, most: 1_000_000 },
  bytes: { least: 2 ** 20, usual: 17 * 2 ** 20, most: 2 ** 30 },
}

export function checkOptions(options: SuiteOptions): void {
  if (typeof options?.setup !== 'function') {
    throw new TypeError('interfaceDatastoreTests needs { setup }: a function that makes a new, empty store.')
  }
  // A runner's other exports may come along, but a misspelt hook would drop its tests.
  for (const name of Object.keys(options).filter((name) => !OPTIONS.includes(name))) {
    const meant = OPTIONS.find((known) => known.toLowerCase() === name.toLowerCase())
    if (meant !== undefined)
      throw new TypeError(`interfaceDatastoreTests has no option ${name}. Write ${meant}.`)
  }
  if (Array.isArray(options.abilities))
    throw new TypeError('abilities is an object, such as { ordered: true }.')
  const { bulk = {} } = options
  if (
    typeof bulk !== 'object' ||
    bulk === null ||
    Object.keys(bulk).some((name) => !Object.hasOwn(BULK, name))
  )
    throw new TypeError('bulk is an object with entries, bytes or both, such as { entries: 2000 }.')
  for (const name of ['entries', 'bytes'] as const) {
    const { least, usual, most } = BULK[name]
    const amount = bulk[name] ?? usual
    if (!Number.isInteger(amount) || amount < least || amount > most)
      throw new TypeError(`bulk.${name} is a whole number from ${least} to ${most}, not ${amount}.`)
  }
}
