// Joins each package's compiled modules into a few for Node, which takes milliseconds to find and link each.
// Bundlers get the separate modules, by the `module` condition: they shake those better, and webpack drops code
// from the joined ones that is in use.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { basename, isAbsolute, join } from 'node:path'
import { rolldown } from 'rolldown'
import { creditsFor } from './credits.js'
import { PACKAGES } from './project.js'

const DISK = PACKAGES.find(({ name }) => name === 'disk')
const WORKER_SOURCE = join(DISK.folder, 'dist/worker-source.js')

const withSourceMaps = {
  name: 'source maps',
  load: (path) =>
    PACKAGES.some(({ folder }) => path.startsWith(join(folder, 'dist'))) &&
    path.endsWith('.js') &&
    path !== WORKER_SOURCE
      ? { code: readFileSync(path, 'utf8'), map: readFileSync(`${path}.map`, 'utf8') }
      : null,
}

/** Other packages stay outside, so that a program has one copy of each class. */
const asLibrary = ({ folder, manifest }) => ({
  input: Object.values(manifest.exports).map(({ node }) => join(folder, 'dist', basename(node))),
  platform: 'neutral',
  external: (id) => !/^[.#]/.test(id) && !isAbsolute(id),
})

/** No program imports the command, so it takes in what it uses. The servers stay outside, where npm updates them. */
const asCommand = ({ folder }) => ({
  input: join(folder, 'dist/main.js'),
  platform: 'node',
  resolve: { conditionNames: ['module', 'node', 'import'] },
  external: ['@stowage/cluster', '@stowage/kv-service'],
})

async function bundle(pack) {
  const dir = join(pack.folder, 'dist/node')
  const settings = pack.manifest.exports ? asLibrary(pack) : asCommand(pack)
  const build = await rolldown({ cwd: pack.folder, plugins: [withSourceMaps], ...settings })
  const { output } = await build.generate({
    dir,
    chunkFileNames: 'shared-[name].js',
    comments: { jsdoc: false },
    sourcemap: true,
    sourcemapExcludeSources: true,
  })
  await build.close()
  const files = new Map(output.map(({ fileName, code, source }) => [fileName, code ?? source]))
  const credits = creditsFor(output.flatMap(({ moduleIds = [] }) => moduleIds))
  if (credits.length > 0)
    files.set(
      'LICENSES.txt',
      credits.map(({ line, texts }) => `${[line, ...texts].join('\n\n')}\n`).join('\n---\n\n'),
    )
  replaceFiles(dir, files)
}

/** Makes the module `#worker-source` of the package `disk`. */
async function bundleWorker() {
  const input = join(DISK.folder, 'dist/threads/worker.js')
  const build = await rolldown({ cwd: DISK.folder, input, platform: 'node' })
  const { output } = await build.generate({ format: 'cjs', comments: { jsdoc: false } })
  await build.close()
  replaceFile(WORKER_SOURCE, `export const WORKER_SOURCE = ${JSON.stringify(output[0].code)}\n`)
}

function replaceFiles(dir, files) {
  mkdirSync(dir, { recursive: true })
  for (const name of readdirSync(dir)) if (!files.has(name)) rmSync(join(dir, name))
  for (const [name, text] of files) replaceFile(join(dir, name), text)
}

/** Leaves alone a file that has not changed, since a running program may be loading it. */
function replaceFile(path, text) {
  if (!existsSync(path) || readFileSync(path, 'utf8') !== text) writeFileSync(path, text)
}

await bundleWorker()
await Promise.all(PACKAGES.map(bundle))
