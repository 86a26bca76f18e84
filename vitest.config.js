import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { defaultExclude, defineConfig } from 'vitest/config'
import { CountReporter } from './testing/count-reporter.js'

// It makes no difference which Node starts these: they run Chromium, npm and other tools, or choose a Node themselves.
// They have the longest files, and begin first, since projects go by the order of their names.
const ANY_NODE = [
  '{bench,interop/browser,interop/packaging}/*.test.ts',
  '{examples/test/browser,interop/bundling,interop/helia}.test.ts',
]
const ALL = ['{packages/*/test,interop,examples/test,bench,soak}/**/*.test.ts']

export default defineConfig({
  resolve: { alias: { 'aegir/chai': join(import.meta.dirname, 'testing/aegir-chai.js') } },
  test: {
    projects: [
      { extends: true, test: { name: 'any-node', include: ANY_NODE } },
      { extends: true, test: { name: 'each-node', include: ALL, exclude: [...defaultExclude, ...ANY_NODE] } },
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
