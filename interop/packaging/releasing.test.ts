import { existsSync, readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, it, onTestFinished } from 'vitest'
import { startRegistry } from '../../scripts/local-registry.js'
import { commitCopyTo, jsonAt, PACKAGES } from '../../scripts/project.js'
import { PROJECT, tempFolder } from '../../testing/folders.js'
import { expectProgramToRun, expectScriptToRun, programsIn, scriptsIn } from '../../testing/manual.js'
import { run } from '../../testing/processes.js'
import { typeErrorsIn } from '../../testing/type-check.js'
import { NODES } from '../programs.js'

describe("an install of the repository's git URL", () => {
  // npm links the packages from the repository's own manifest, before it can read theirs.
  it('asks for every package, and for what each of them needs', () => {
    const needs = ({ dependencies, peerDependencies, optionalDependencies }) =>
      Object.entries({ ...dependencies, ...peerDependencies, ...optionalDependencies })
    const own = PACKAGES.map(({ name, manifest }) => [manifest.name, `file:packages/${name}`])
    const outside = PACKAGES.flatMap(({ manifest }) => needs(manifest)).filter(
      ([name]) => !name.startsWith('@stowage/'),
    )
    const listed = (pairs) => [...new Set(pairs.map((pair) => pair.join(' ')))].sort()
    expect(listed(needs(jsonAt(PROJECT, 'package.json')))).toEqual(listed([...own, ...outside]))
  })

  // It builds the whole project again, which would take a quarter of the time of `npm test`.
  it.runIf(process.env.CI === 'true')(
    'gives the libraries with their types, and the command',
    { timeout: 600_000 },
    async () => {
      const [source, cwd] = [tempFolder(), tempFolder()]
      commitCopyTo(source)
      const { env, close } = await startRegistry(tempFolder())
      onTestFinished(close)
      writeFileSync(join(cwd, 'package.json'), '{"type":"module"}')
      await run('npm', ['install', `git+file://${source}`], { cwd, env })

      expect(readdirSync(join(cwd, 'node_modules/@stowage'))).toEqual(PACKAGES.map(({ name }) => name))
      expect(existsSync(join(cwd, 'node_modules/@stowage/unixfs/dist/stowage.min.js'))).toBe(true)
      await run('npm', ['ls', '--all'], { cwd, env })
      for (const page of ['README.md', 'packages/helia/README.md']) {
        const [code] = programsIn(page)
        writeFileSync(join(cwd, 'example.ts'), code)
        expect(await typeErrorsIn('example.ts', cwd)).toBe('')
        for (const node of NODES) await expectProgramToRun(code, cwd, node)
      }
      const [script] = scriptsIn('packages/cli/README.md')
      for (const node of NODES) await expectScriptToRun(script, cwd, tempFolder(), node)
    },
  )
})

it('the packages have one version, and depend on exactly that version of each other', () => {
  const versions = PACKAGES.flatMap(({ manifest }) => [
    manifest.version,
    ...PACKAGES.flatMap((other) => manifest.dependencies?.[other.manifest.name] ?? []),
  ])
  expect([...new Set(versions)]).toEqual([jsonAt(PROJECT, 'lerna.json').version])
})

it('a dry run has lerna publish the next version of every package, and changes nothing', {
  timeout: 600_000,
}, async () => {
  const state = async () =>
    (await run('sh', ['-ec', 'git status --porcelain; git tag; git rev-parse HEAD'], { cwd: PROJECT })).stdout
  const before = await state()
  const { stdout } = await run(process.execPath, [join(PROJECT, 'scripts/release-dry-run.js'), 'major'])
  const next = PACKAGES.map(
    ({ manifest }) => `Would publish ${manifest.name}@${Number.parseInt(manifest.version, 10) + 1}.0.0`,
  )
  expect(stdout.trim().split('\n')).toEqual(next.sort())
  expect(await state()).toBe(before)
})
