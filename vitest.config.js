import { readFileSync } from 'node:fs'
import { availableParallelism } from 'node:os'
import { join } from 'node:path'
import { defaultExclude, defineConfig } from 'vitest/config'
import { PACKAGES } from './scripts/project.js'
import { CountReporter } from './testing/count-reporter.js'
import { filesIn } from './testing/file-tree.js'

const ALL = ['{packages/*/test,interop,examples/test,bench,soak,testing}/**/*.test.ts']

// Our code does not run in these tests' own Node, but in Chromium, in Helia's Node 24, or in each of `NODES`.
const ANY_NODE = [
  'interop/{browser,packaging}/*.test.ts',
  '{examples/test/browser,interop/bundling,interop/helia}.test.ts',
]

const LONGEST = [
  'packages/*/test/{gc-schedules,power-cuts,convert,commands}.test.ts',
  'packages/{datastore-{dynamodb,etcd}/test/conformance,cluster/test/cluster}.test.ts',
  '{bench/bench,interop/{cluster,kubo-files,moving-in}}.test.ts',
]

// These replace modules, clocks or shared methods. In a shared process, the timers and connections that an earlier
// file has left to run out would meet the replacements, and so would the next file.
const REPLACES = /vi\.(mock|doMock|useFakeTimers)\(|vi\.spyOn\((?:[A-Z]|performance|sharedBuffers)|globalThis/
const REPLACING = PACKAGES.flatMap(({ name, folder }) =>
  filesIn(join(folder, 'test'))
    .filter((file) => file.endsWith('.test.ts'))
    .filter((file) => REPLACES.test(readFileSync(join(folder, 'test', file), 'utf8')))
    .map((file) => `packages/${name}/test/${file}`),
)

const project = (name, include, exclude, isolate) => ({
  extends: true,
  test: { name, include, exclude: [...defaultExclude, ...exclude], isolate },
})

export default defineConfig({
  resolve: { alias: { 'aegir/chai': join(import.meta.dirname, 'testing/aegir-chai.js') } },
  test: {
    // Projects begin in the order of their names, so the short files come last. Those share processes, since a new
    // one takes more than a second to load and warm up.
    projects: [
      project('any-node', ANY_NODE, [], true),
      project('own-process', [...LONGEST, ...REPLACING], [], true),
      project('shared-process', ALL, [...ANY_NODE, ...LONGEST, ...REPLACING], false),
    ],
    reporters: ['default', new CountReporter()],
    env: { AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED: 'true' },
    // Many tests wait for a disk or a timer, so it takes three workers to keep two cores busy.
    maxWorkers: Math.max(3, availableParallelism() - 1),
    // These only end a hang. No test passes or fails by its speed, so they leave room for a slow machine.
    testTimeout: 240_000,
    hookTimeout: 240_000,
    expect: { poll: { timeout: 30_000 } },
    // Built packages are loaded by Node itself, as they are in users' programs.
    server: {
      deps: { external: [/\/packages\/[^/]+\/dist\//], inline: [/node_modules\/interface-\w+-tests\//] },
    },
  },
})
