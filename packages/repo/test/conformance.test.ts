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

for (const role of ['owner', 'other'])
  conformance(`repo.datastore of a shared repo's ${role}`, {
    abilities: {
      ordered: true,
      atomicBatch: true,
      diskUsage: true,
      collectGarbage: true,
      check: true,
      compareAndSwap: true,
    },
    async setup() {
      const path = mkdtempSync(join(tmpdir(), 'stowage-test-'))
      const repos = { owner: new Repo(path, { shared: true }), other: new Repo(path, { shared: true }) }
      await repos.owner.init()
      for (const repo of Object.values(repos)) await repo.open()
      return Object.assign(repos[role].datastore, { repos })
    },
    async teardown({ repos }) {
      await repos.other.close()
      await repos.owner.close()
      rmSync(repos.owner.path, { recursive: true })
    },
  })
