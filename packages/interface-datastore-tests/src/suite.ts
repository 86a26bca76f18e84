import { type Abilities, type Datastore, supports } from '@stowage/interface-datastore'
import { check, promptly, same } from './assert.js'
import { checkOptions, type SuiteOptions } from './options.js'
import { runnerFor } from './runner.js'
import { type Case, Subject, type Topic } from './subject.js'
import { abilities } from './topics/abilities.js'
import { bulk } from './topics/bulk.js'
import { failedWrites } from './topics/failed-writes.js'
import { keys } from './topics/keys.js'
import { aborts, failures, lifecycle } from './topics/lifecycle.js'
import { limits } from './topics/limits.js'
import { model } from './topics/model.js'
import { pages } from './topics/pages.js'
import { queries } from './topics/queries.js'
import { secondHandle } from './topics/second-handle.js'
import { streams } from './topics/streams.js'
import { values } from './topics/values.js'
import { batches, concurrency } from './topics/writes.js'

const TOPICS = [
  values,
  keys,
  streams,
  batches,
  concurrency,
  queries,
  bulk,
  pages,
  limits,
  lifecycle,
  aborts,
  failures,
  failedWrites,
  secondHandle,
  ...abilities,
  model,
]

/** Registers the conformance tests with a test runner. Each test gets a store of its own from `setup`. */
export function interfaceDatastoreTests<Store extends Datastore>(given: SuiteOptions<Store>): void {
  const options = given as unknown as SuiteOptions
  checkOptions(options)
  const runner = runnerFor(options)
  const applies = ({ ability }: Case): boolean =>
    ability === undefined || options.abilities === undefined || options.abilities[ability] === true

  for (const topic of options.abilities ? [declaration(options.abilities), ...TOPICS] : TOPICS) {
    const cases = topic.cases.filter(applies)
    if (cases.length === 0) continue
    runner.describe(topic.name, () => {
      for (const test of cases) runner.it(test, (limit) => runCase(test, options, limit))
    })
  }
}

/** Resolves to the reason for skipping the case, if there is one. */
async function runCase(test: Case, options: SuiteOptions, limit: number): Promise<string | undefined> {
  if (test.hook !== undefined && options[test.hook] === undefined) return `needs the hook ${test.hook}`
  const store = await options.setup()
  check(typeof store?.open === 'function', 'setup returns a store')
  try {
    await store.open()
    if (test.ability !== undefined && !supports(store, test.ability))
      return `needs the ability ${test.ability}`
    await promptly(test.run(new Subject(store, options)), 'The test', limit)
    // Storage that was broken on purpose need not close cleanly.
    if (test.hook !== 'breakStore') await promptly(store.close(), 'close')
    return undefined
  } finally {
    // After a failure, the test's own error is the one to report.
    await Promise.allSettled([promptly((async () => store.close())(), 'close')])
    await options.teardown?.(store)
  }
}

/** A store gets these from the one that it wraps or extends, so a list from before they existed has to go on passing. */
const COMPARED_IF_NAMED = ['quickCount', 'statEntry', 'writeProfile', 'storageFolders']

function declaration(expected: Abilities): Topic {
  const names = (declared: Abilities = {}): string[] =>
    Object.entries(declared)
      .flatMap(([name, able]) => (able ? [name] : []))
      .filter((name) => expected[name as keyof Abilities] !== undefined || !COMPARED_IF_NAMED.includes(name))
      .sort()
  return {
    name: 'declaration',
    cases: [
      {
        name: 'the store declares the expected abilities',
        run: async ({ store }) => same(names(store.abilities), names(expected), 'abilities'),
      },
    ],
  }
}
