import { execFileSync } from 'node:child_process'
import { copyFileSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { build } from 'esbuild'
import { beforeAll, describe, expect, it } from 'vitest'
import webpack from 'webpack'
import { lastingFolder, PROJECT, tempFolder } from '../testing/folders.js'
import { run } from '../testing/processes.js'
import { thinned } from '../testing/sweeps.js'
import { NODES } from './programs.js'

const FLATFS_APP = `
  import fs from 'node:fs'
  import { FlatfsDatastore } from '@stowage/datastore-flatfs'
  import { Key } from '@stowage/interface-datastore'
  fs.renameSync = () => console.log('on the main thread')
  async function main() {
    const store = new FlatfsDatastore('store')
    await store.open()
    await Promise.all(Array.from({ length: 300 }, (_, n) => store.put(new Key('K' + n), Uint8Array.of(n))))
    console.log((await store.get(new Key('K7')))[0], (await store.usage()).objects)
  }
  main()`

const REPO_APP = `
  import { statSync } from 'node:fs'
  import { Key } from '@stowage/interface-datastore'
  import { Repo } from '@stowage/repo'
  async function main() {
    const repo = new Repo('repo')
    await repo.init()
    await repo.open()
    await repo.datastore.put(new Key('a'), Uint8Array.of(7))
    console.log((await repo.datastore.get(new Key('a')))[0], statSync('repo/repo.lock').isFile())
    await repo.close()
  }
  main().catch((error) => console.log(error.code, error.message))`

const withEsbuild = (settings) => (contents, outfile) =>
  build({
    stdin: { contents, resolveDir: PROJECT },
    bundle: true,
    platform: 'node',
    outfile,
    logLevel: 'silent',
    ...settings,
  })

async function withWebpack(contents, outfile) {
  const path = dirname(outfile)
  const entry = join(path, 'entry.mjs')
  writeFileSync(entry, contents)
  const resolve = { modules: ['node_modules', join(PROJECT, 'node_modules')] }
  const stats = await promisify(webpack)({
    mode: 'production',
    target: 'node',
    entry,
    resolve,
    output: { path },
  })
  expect(stats.toString('errors-warnings')).toBe('webpack compiled successfully')
  // webpack writes in the paths of the build, which the machine that runs the bundle does not have.
  writeFileSync(
    outfile,
    readFileSync(join(path, 'main.js'), 'utf8').replaceAll(pathToFileURL(PROJECT).href, 'file:///gone'),
  )
}

it.each(['esm', 'cjs'])('an app bundled as %s hashes with BLAKE3 with no other file', async (format) => {
  const cwd = tempFolder()
  const name = format === 'esm' ? 'app.mjs' : 'app.cjs'
  const app = `
    import { BlockFormats } from '@stowage/dag'
    new BlockFormats().hasherOf(0x1e).digest(new Uint8Array()).then(({ digest }) => console.log(Buffer.from(digest).toString('hex')))`
  await withEsbuild({ format })(app, join(cwd, name))
  expect((await run(process.execPath, [name], { cwd })).stdout).toMatch(/^af1349b9f5f9a1a6/)
})

describe.each(
  thinned(
    [
      ['an ES module', 'app.mjs', withEsbuild({ format: 'esm' })],
      [
        'minified CommonJS with names kept',
        'app.cjs',
        withEsbuild({ format: 'cjs', minify: true, keepNames: true }),
      ],
      ['an ES module for old syntax', 'app.mjs', withEsbuild({ format: 'esm', target: 'es2020' })],
      ["webpack's default", 'app.cjs', withWebpack],
    ],
    4,
  ),
)('an app bundled as %s', (_, name, bundle) => {
  const [flatfsApp, repoApp] = [FLATFS_APP, REPO_APP].map((contents) => ({
    contents,
    file: join(lastingFolder(), name),
  }))
  beforeAll(async () => {
    for (const { contents, file } of [flatfsApp, repoApp]) await bundle(contents, file)
  })

  describe.each(NODES.map((node) => [String(execFileSync(node, ['--version'])).trim(), node]))(
    'on Node %s',
    (_, node) => {
      async function outputOf({ file }, cwd = tempFolder()) {
        copyFileSync(file, join(cwd, name))
        return (await run(node, [name], { cwd, env: { PATH: process.env.PATH } })).stdout
      }

      it('runs flatfs on threads with no other file, and ends without closing it', async () => {
        expect(await outputOf(flatfsApp)).toBe('7 300\n')
      })

      it('runs a repo with its native lock, given the installed packages', async () => {
        const cwd = tempFolder()
        symlinkSync(join(PROJECT, 'node_modules'), join(cwd, 'node_modules'))
        expect(await outputOf(repoApp, cwd)).toBe('7 true\n')
      })

      it('names the package to install when they are not there', async () => {
        expect(await outputOf(repoApp)).toMatch(/^ERR_OPEN_FAILED .* npm install level@10/)
      })
    },
  )
})

it('a gateway bundled for a service worker needs no module of Node', async () => {
  const app = `
    import { gateway } from '@stowage/gateway'
    const handle = gateway({ get() {}, has: () => false })
    handle(new Request('http://localhost/ipfs/bafkqaatine')).then(async (response) => console.log(await response.text()))`
  const file = join(tempFolder(), 'worker.js')
  await withEsbuild({ platform: 'browser', format: 'iife' })(app, file)
  expect((await run(process.execPath, [file])).stdout).toBe('hi\n')
})
