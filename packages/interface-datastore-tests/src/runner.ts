import type { SuiteOptions } from './options.js'
import type { Case } from './subject.js'

const DEFAULT_TIMEOUT = 60_000
const LARGE_TIMEOUT_FACTOR = 5
const LONGEST_TIMER = 2 ** 31 - 1

type Skippable = { skip?(reason?: string): unknown; test?: { title?: unknown } } | undefined
type Describe = NonNullable<SuiteOptions['describe']>
type It = (
  name: string,
  test: (this: Skippable, ...context: Skippable[]) => Promise<void>,
  timeout: number,
) => unknown

export interface Runner {
  describe: Describe
  /** `test` fails once `limit` ms have passed. If it does not apply, it resolves to the reason. */
  it(about: Case, test: (limit: number) => Promise<string | undefined>): void
}

/** Evens out what vitest, mocha and `node:test` do differently: time limits and skipping. */
export function runnerFor(options: Pick<SuiteOptions, 'describe' | 'it' | 'timeout'>): Runner {
  const { timeout = DEFAULT_TIMEOUT } = options
  // The suite keeps this limit itself, since some runners have none. To the runners, 0 means no limit.
  const longest = Math.min(timeout * LARGE_TIMEOUT_FACTOR || Infinity, LONGEST_TIMER)
  const describe = options.describe ?? ambient().describe
  const it = (options.it ?? ambient().it) as It
  return {
    describe,
    it({ name, isLarge }, test) {
      // Mocha passes its context as `this`, and would take a declared parameter for a callback. The others
      // pass an argument, and vitest reads the parameter list, which leaves `arguments`.
      async function run(this: Skippable): Promise<void> {
        // biome-ignore lint/complexity/noArguments: see above
        const context: Skippable = arguments[0] ?? this
        const reason = await test(longest)
        if (reason === undefined) return
        // Mocha's skip takes no reason, and its reporters show the title.
        if (typeof context?.test?.title === 'string') context.test.title = `${name} (${reason})`
        context?.skip?.(reason)
      }
      const limit = isLarge ? longest : timeout
      const registered = it(name, run, limit) as { timeout?: unknown } | undefined
      if (typeof registered?.timeout === 'function') registered.timeout(limit)
    },
  }
}

function ambient(): { describe: Describe; it: unknown } {
  const { describe, it, process } = globalThis as {
    describe?: Describe
    it?: unknown
    process?: NodeJS.Process
  }
  if (describe !== undefined && it !== undefined) return { describe, it }
  const builtIn = process?.env.VITEST ? undefined : process?.getBuiltinModule?.('node:test')
  if (builtIn !== undefined) return builtIn
  throw new TypeError(
    "There is no global describe and it. Pass your runner's: interfaceDatastoreTests({ setup, describe, it }).",
  )
}
