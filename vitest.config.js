import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { defaultExclude, defineConfig } from 'vitest/config'
import { CountReporter } from './testing/count-reporter.js'

// CI runs every test on Node 24, and all but these on Node 20 as well: to repeat them would take it past half an hour.
// They are the longest, and begin first, since projects go by the order of their names.
const ONCE = [
  // The work is done by Chromium, Helia, npm and other tools.
  '{bench,interop/browser,interop/packaging}/*.test.ts',
  '{examples/test/browser,interop/bundling,interop/helia}.test.ts',
  // Long sweeps over code that shorter tests also reach.
  'packages/*/test/{gc-schedules,power-cuts,upstream-suites}.test.ts',
  'packages/{datastore-{dynamodb,etcd}/test/conformance,cluster/test/cluster,repo/test/convert}.test.ts',
  '{interop/{cluster,kubo-files,linearizability,moving-in},soak/soak}.test.ts',
]
const ALL = ['{packages/*/test,interop,examples/test,bench,soak}/**/*.test.ts']

export default defineConfig({
  resolve: { alias: { 'aegir/chai': join(import.meta.dirname, 'testing/aegir-chai.js') } },
  test: {
    projects: [
      { extends: true, test: { name: 'once', include: ONCE } },
      { extends: true, test: { name: 'twice', include: ALL, exclude: [...defaultExclude, ...ONCE] } },
    ],
    reporters: ['default', new CountReporter()],
    env: { AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true' },
    // Many tests wait for a disk or a timer, so it takes three workers to keep two cores busy.
    maxWorkers: Math.max(3, availableParallelism() - 1),
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Built packages are loaded by Node itself, as they are in users' programs.
    server: {
      deps: { external: [/\/packages\/[^/]+\/dist\//], inline: [/node_modules\/interface-\w+-tests\//] },
    },
  },
})
