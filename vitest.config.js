import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { defineConfig } from 'vitest/config'
import { CountReporter } from './testing/count-reporter.js'

export default defineConfig({
  resolve: { alias: { 'aegir/chai': join(import.meta.dirname, 'testing/aegir-chai.js') } },
  test: {
    include: ['{packages/*/test,interop,examples/test,bench,soak,testing}/**/*.test.ts'],
    // Each file has a process of its own, so a faked clock or a mocked module cannot reach another file.
    pool: 'forks',
    isolate: true,
    reporters: ['default', new CountReporter()],
    env: {
      AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true',
      // The tests stay on loopback, and reading certificates would slow the start of each of their many processes.
      NODE_EXTRA_CA_CERTS: '',
    },
    // Many tests wait for a disk or a timer, so it takes three workers to keep two cores busy.
    maxWorkers: Math.max(3, availableParallelism() - 1),
    // These only end a hang. No test passes or fails by its speed, so they leave room for a slow machine,
    // and in CI for a whole sweep.
    testTimeout: process.env.CI === 'true' ? 900_000 : 240_000,
    hookTimeout: 240_000,
    expect: { poll: { timeout: 30_000 } },
    // Built packages are loaded by Node itself, as they are in users' programs.
    server: {
      deps: { external: [/\/packages\/[^/]+\/dist\//], inline: [/node_modules\/interface-\w+-tests\//] },
    },
  },
})
