import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { builtinModules } from 'node:module'
import { join } from 'node:path'
import { checkPackage, createPackageFromTarballData } from '@arethetypeswrong/core'
import { afterAll, beforeAll, describe, expect, it } from 'vitest'
import { startRegistry } from '../../scripts/local-registry.js'
import { PACKAGES } from '../../scripts/project.js'
import { JAVA_AND_S3, useDynamoDb, useS3 } from '../../testing/aws.js'
import { describeWithEtcd, useEtcd } from '../../testing/etcd.js'
import { filesIn, lastingFolder, PROJECT, tempFolder } from '../../testing/folders.js'
import {
  expectProgramToRun,
  expectScriptToRun,
  needsEtcd,
  needsServers,
  programsIn,
  scriptsIn,
  serverSettings,
} from '../../testing/manual.js'
import { run } from '../../testing/processes.js'
import { describeWithProgram } from '../../testing/requirements.js'
import { thinned } from '../../testing/sweeps.js'
import { typeErrorsIn } from '../../testing/type-check.js'
import { NODES } from '../programs.js'

const scratch = lastingFolder()
const registry = await startRegistry(scratch)
afterAll(registry.close)
const npm = (cwd, ...args) => run('npm', args, { cwd, env: registry.env })
beforeAll(() => npm(PROJECT, 'pack', '--workspaces', `--pack-destination=${scratch}`))

const tarballOf = ({ name, manifest }) => join(scratch, `stowage-${name}-${manifest.version}.tgz`)
const readmeOf = ({ name }) => `packages/${name}/README.md`

/** A package and those of the project's that it depends on, directly or not. */
function closureOf(pack) {
  const direct = PACKAGES.filter(({ manifest }) => manifest.name in pack.manifest.dependencies)
  return [...new Set([pack, ...direct.flatMap(closureOf)])]
}

/** `settings` has those for each Node in turn, since an example expects a new server. */
async function expectToWork(pack, settings = []) {
  const cwd = tempFolder()
  writeFileSync(join(cwd, 'package.json'), '{"type":"module"}')
  await npm(cwd, 'install', ...closureOf(pack).map(tarballOf))
  await npm(cwd, 'ls', '--all')
  const installed = readdirSync(join(cwd, 'node_modules'))
  expect(installed.includes('@aws-sdk')).toBe(/dynamodb|s3/.test(pack.name))
  expect(installed.includes('@grpc')).toBe(/etcd|kv-service|cluster|cli/.test(pack.name))
  expect(installed.includes('fastify')).toBe(/http|kv-service|cluster|cli/.test(pack.name))

  const [programs, scripts] = [programsIn(readmeOf(pack)), scriptsIn(readmeOf(pack))]
  expect([...programs, ...scripts]).not.toEqual([])
  for (const code of programs) {
    writeFileSync(join(cwd, 'example.ts'), code)
    expect(await typeErrorsIn('example.ts', cwd)).toBe('')
  }
  for (const [n, node] of NODES.entries()) {
    for (const script of scripts) await expectScriptToRun(script, cwd, tempFolder(), node)
    for (const code of programs)
      await expectProgramToRun(code, cwd, node, { ...registry.env, ...settings[n] })
  }

  if (pack.manifest.exports === undefined) return
  const name = '.' in pack.manifest.exports ? pack.manifest.name : `${pack.manifest.name}/internal`
  const requiring = ['--input-type=commonjs', '--print', `Object.keys(require('${name}')).join()`]
  for (const node of NODES) {
    const { stdout } = await run(node, requiring, { cwd, env: registry.env })
    expect(stdout.trim().split(','), node).toEqual(Object.keys(await import(name)).sort())
  }
}

describe('a packed package in an empty project', () => {
  const hasServer = (pack) => programsIn(readmeOf(pack)).some(needsServers)
  const hasEtcd = (pack) => programsIn(readmeOf(pack)).some(needsEtcd)
  const title = '$name can be required, and its example type-checks and runs'
  const standalone = PACKAGES.filter((pack) => !hasServer(pack) && !hasEtcd(pack))
  it.each(
    thinned(
      standalone,
      20,
      standalone.findIndex(({ name }) => name === 'repo'),
    ),
  )(title, (pack) => expectToWork(pack))

  describeWithEtcd('with etcd', () => {
    const servers = NODES.map(() => useEtcd())
    it.each(thinned(PACKAGES.filter(hasEtcd), 20))(title, (pack) =>
      expectToWork(
        pack,
        servers.map(({ endpoints }) => ({ ETCD_ENDPOINTS: String(endpoints) })),
      ),
    )
  })

  describeWithProgram('with its server', JAVA_AND_S3, () => {
    const servers = NODES.map(() => [useDynamoDb(), useS3()])
    it.each(thinned(PACKAGES.filter(hasServer), 20))(title, (pack) =>
      expectToWork(
        pack,
        servers.map((pair) => serverSettings(...pair)),
      ),
    )
  })
})

describe.each(PACKAGES)('the tarball of $name', (pack) => {
  const { folder, manifest } = pack

  // These two checks take seconds for each package.
  const slowCheck = it.runIf(thinned(PACKAGES, 8, 2).includes(pack))

  slowCheck('passes publint', async () => {
    const options = { cwd: scratch, env: registry.env }
    const verdict = await run(
      join(PROJECT, 'node_modules/.bin/publint'),
      ['--strict', tarballOf(pack)],
      options,
    ).then(
      () => 'passed',
      ({ stdout, stderr }) => stdout + stderr,
    )
    expect(verdict).toBe('passed')
  })

  if (manifest.exports !== undefined) {
    slowCheck('passes are-the-types-wrong as an ES module', async () => {
      const { types, problems } = await checkPackage(
        createPackageFromTarballData(readFileSync(tarballOf(pack))),
      )
      expect(types).toEqual({ kind: 'included' })
      expect(
        problems.filter(({ resolutionKind }) => !['node10', 'node16-cjs'].includes(resolutionKind)),
      ).toEqual([])
    })
  }

  it('has the licence, the README and the version of Node, and no tests or stale builds', async () => {
    const paths = (await run('tar', ['-tzf', tarballOf(pack)])).stdout.trim().split('\n')
    const others = paths.filter((path) => !/^package\/(bin|dist|src)\/[^.]/.test(path))
    expect(others.sort()).toEqual(['LICENSE', 'README.md', 'package.json'].map((name) => `package/${name}`))
    const sources = paths
      .filter((path) => path.endsWith('.d.ts'))
      .map((path) => path.replace(/dist(.*)\.d\.ts/, 'src$1.ts'))
    expect(sources.sort(), 'Remove its dist, and build again').toEqual(
      paths.filter((path) => path.startsWith('package/src/')).sort(),
    )
    expect(readFileSync(join(folder, 'LICENSE'), 'utf8')).toBe(readFileSync(join(PROJECT, 'LICENSE'), 'utf8'))
    expect(manifest).toMatchObject({ license: 'MIT', engines: { node: '>=20.19' } })
  })

  // An install would not show it, since npm puts the dependencies' dependencies within reach.
  it('declares every package that it imports', () => {
    const declared = {
      ...manifest.dependencies,
      ...manifest.peerDependencies,
      ...manifest.optionalDependencies,
    }
    const imported = filesIn(join(folder, 'dist'))
      .filter((path) => /(?<!\.min)\.js$|\.d\.ts$/.test(path))
      .flatMap((path) => [
        ...readFileSync(join(folder, 'dist', path), 'utf8').matchAll(
          /(?:^(?:im|ex)port .*from |import\()['"]((?:@[\w-]+\/)?\w[\w-]*)['"/]/gm,
        ),
      ])
      .map(([, name]) => name)
    expect(imported).not.toEqual([])
    expect(imported.filter((name) => !(name in declared) && !builtinModules.includes(name))).toEqual([])
  })
})
