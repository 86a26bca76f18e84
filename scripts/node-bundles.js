// Joins each package's compiled modules into a few for Node, which takes milliseconds to find and link each.
// Other packages stay outside, so there is one copy of everything. Bundlers get the separate modules, by the
// `module` condition: they shake those better, and webpack drops code from the joined ones that is in use.
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { basename, isAbsolute, join } from 'node:path'
import { rolldown } from 'rolldown'
import { PACKAGES } from './project.js'

const withSourceMaps = {
  name: 'source maps',
  load: (path) => ({ code: readFileSync(path, 'utf8'), map: readFileSync(`${path}.map`, 'utf8') }),
}

async function bundle({ folder, manifest }) {
  const entries = manifest.exports ? Object.values(manifest.exports).map(({ node }) => node) : ['main.js']
  const dir = join(folder, 'dist/node')
  const build = await rolldown({
    cwd: folder,
    input: entries.map((entry) => join(folder, 'dist', basename(entry))),
    platform: 'neutral',
    external: (id) => !id.startsWith('.') && !isAbsolute(id),
    plugins: [withSourceMaps],
  })
  const { output } = await build.generate({
    dir,
    chunkFileNames: 'shared-[name].js',
    sourcemap: true,
    sourcemapExcludeSources: true,
  })
  await build.close()
  replaceFiles(dir, new Map(output.map(({ fileName, code, source }) => [fileName, code ?? source])))
}

/** Leaves alone what has not changed, since a running program may be loading it. */
function replaceFiles(dir, files) {
  mkdirSync(dir, { recursive: true })
  for (const name of readdirSync(dir)) if (!files.has(name)) rmSync(join(dir, name))
  for (const [name, text] of files) {
    const path = join(dir, name)
    if (!existsSync(path) || readFileSync(path, 'utf8') !== text) writeFileSync(path, text)
  }
}

await Promise.all(PACKAGES.map(bundle))
