import { interfaceDatastoreTests } from '@stowage/interface-datastore-tests'
import { describe, it } from 'vitest'
import { thinned } from './sweeps.js'

export const MEMORY_ABILITIES = {
  ordered: true,
  atomicBatch: true,
  diskUsage: true,
  collectGarbage: true,
  expiry: true,
  compareAndSwap: true,
  transactions: true,
  watch: true,
}

// The suite runs on dozens of variants, so most store only a little more than a thousand entries and two MiB.
const MODEST = { bulk: { entries: 1050, bytes: 2 ** 21 } }

/** For the variants that get the suite's own amounts. */
export const IN_FULL = { bulk: {} }

export function conformance(name, options) {
  describe(`conformance of ${name}`, () => interfaceDatastoreTests({ describe, it, ...MODEST, ...options }))
}

function testsOf(options) {
  const tests = []
  interfaceDatastoreTests({
    ...options,
    describe: (_, body) => body(),
    it: (name, test, timeout) => tests.push({ name, test, timeout }),
  })
  return tests
}

/**
 * Gives a `conformance` for the variants of one store. CI runs every test on every variant. In other runs, a variant
 * gets one test in every `step`, and the next variant gets the tests after those.
 */
export function conformanceOfVariants(step) {
  let variant = 0
  return (name, options) => {
    const tests = thinned(testsOf({ ...MODEST, ...options }), step, variant++)
    describe(`conformance of ${name}`, () => {
      for (const { name, test, timeout } of tests) it(name, test, timeout)
    })
  }
}

/** Runs the suite outside the test runner, with its own amounts, and gives the names of the tests that failed. */
export async function failuresOf(options, { only = /./ } = {}) {
  const failed = []
  for (const { name, test } of testsOf(options).filter(({ name }) => only.test(name)))
    await test().catch(() => failed.push(name))
  return failed
}
