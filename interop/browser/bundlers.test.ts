import { readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { gzipSync } from 'node:zlib'
import * as esbuild from 'esbuild'
import { expect, it } from 'vitest'
import webpack from 'webpack'
import { bundleForBrowser } from '../../scripts/browser-bundle.js'
import { describeWithChromium, useChromium } from '../../testing/chromium.js'
import { PROJECT, tempFolder } from '../../testing/folders.js'
import { run } from '../../testing/processes.js'
import { thinned } from '../../testing/sweeps.js'

const APP = `
  import { MemoryDatastore } from '@stowage/datastore-core'
  import { heliaStores } from '@stowage/helia'
  import { Repo } from '@stowage/repo'
  import { unixfs } from '@stowage/unixfs'
  globalThis.main = async () => {
    const repo = new Repo('repo', { storageBackends: { keys: new MemoryDatastore() } })
    await repo.init()
    await repo.open()
    const { cid } = await unixfs(repo).add('hello world')
    const { digest } = (await unixfs(repo).add('', { hash: 'blake3' })).cid.multihash
    return [String(cid), await heliaStores(repo).blockstore.has(cid), [...digest]]
  }`

/** From the test vectors of its authors. */
const BLAKE3_OF_NOTHING = Buffer.from(
  'af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262',
  'hex',
)

const filesIn = (folder, prefix) =>
  Object.fromEntries(
    readdirSync(folder)
      .filter((name) => name.endsWith('.js') && name !== 'app.js')
      .map((name) => [prefix + name, readFileSync(join(folder, name))]),
  )

/** Each gets no more than where the entry is, has to find no fault, and gives a page's script and the other files that it made. */
const BUNDLERS = {
  async esbuild(folder) {
    const entryPoints = [join(folder, 'app.js')]
    const { warnings, outputFiles } = await esbuild.build({ entryPoints, bundle: true, write: false })
    expect(warnings).toEqual([])
    return [outputFiles[0].text]
  },
  async webpack(folder) {
    const stats = await promisify(webpack)({
      mode: 'production',
      context: folder,
      entry: './app.js',
      output: { path: folder },
    })
    const { errors, warnings } = stats.toJson()
    const messages = [...errors, ...warnings].map(({ message }) => message)
    // It also advises on any bundle of more than 244 KiB.
    expect(messages.filter((message) => !/^(\w+ size limit|webpack performance)/.test(message))).toEqual([])
    return [readFileSync(join(folder, 'main.js')), filesIn(folder, '/')]
  },
  async vite(folder) {
    writeFileSync(join(folder, 'index.html'), '<script type="module" src="app.js"></script>')
    const vite = join(PROJECT, 'node_modules/vite/bin/vite.js')
    expect((await run(process.execPath, [vite, 'build'], { cwd: folder })).stderr).toBe('')
    const page = readFileSync(join(folder, 'dist/index.html'))
    return ['', { '/': page, ...filesIn(join(folder, 'dist/assets'), '/assets/') }]
  },
}

describeWithChromium('an app bundled for a browser, with no setting or polyfill', () => {
  const chromium = useChromium()

  it.each(thinned(Object.keys(BUNDLERS), 3))(
    'by %s adds files, and loads a rare hash function for one',
    async (name) => {
      const folder = tempFolder()
      symlinkSync(join(PROJECT, 'node_modules'), join(folder, 'node_modules'))
      writeFileSync(join(folder, 'app.js'), APP)
      const tab = await chromium.tab(await chromium.site(...(await BUNDLERS[name](folder))))
      expect(await tab.evaluate('main()')).toEqual([
        'Qmf412jQZiuVUtdgnB36FXFX7xg5V6KEbSJ4dpQuhkLyfD',
        true,
        [...BLAKE3_OF_NOTHING],
      ])
    },
  )
})

it('interface-datastore is under 5 KB, minified and compressed', async () => {
  const { code } = await bundleForBrowser("export * from '@stowage/interface-datastore'")
  expect(code).toContain('isAncestorOf')
  expect(gzipSync(code).length).toBeLessThan(5000)
})
