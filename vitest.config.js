import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { defineConfig } from 'vitest/config'
import { CountReporter } from './testing/count-reporter.js'

export default defineConfig({
  resolve: { alias: { 'aegir/chai': join(import.meta.dirname, 'testing/aegir-chai.js') } },
  test: {
    include: ['{packages/*/test,interop,examples/test,bench,soak}/**/*.test.ts'],
    reporters: ['default', new CountReporter()],
    env: { AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true' },
    // By default one core is left free, which on two would halve the speed.
    maxWorkers: Math.max(2, availableParallelism() - 1),
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Built packages are loaded by Node itself, as they are in users' programs.
    server: {
      deps: { external: [/\/packages\/[^/]+\/dist\//], inline: [/node_modules\/interface-\w+-tests\//] },
    },
  },
})
