import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { conformanceOfVariants, MEMORY_ABILITIES } from '../../../testing/conformance.js'
import { Repo } from '../src/index.js'
import { inMemory } from './repos.js'

const conformance = conformanceOfVariants(2)

function ofRepo(name, member, abilities, options) {
  conformance(name, {
    abilities,
    async setup() {
      const repo = new Repo(mkdtempSync(join(tmpdir(), 'stowage-test-')), options())
      await repo.init()
      await repo.open()
      return Object.assign(repo[member], { repo })
    },
    async teardown({ repo }) {
      await repo.close()
      rmSync(repo.path, { recursive: true })
    },
  })
}

ofRepo(
  'repo.datastore',
  'datastore',
  { ordered: true, atomicBatch: true, diskUsage: true, collectGarbage: true, check: true },
  () => ({}),
)
ofRepo('repo.keys in memory', 'keys', MEMORY_ABILITIES, inMemory)
