import { join } from 'node:path'
import { build } from 'esbuild'
import { PROJECT } from './project.js'

export const SCRIPT_TAG_FILE = join(PROJECT, 'packages/unixfs/dist/stowage.min.js')

/** Bundles and minifies the text of a module, which can import the built packages. */
export async function bundleForBrowser(contents, settings = { format: 'esm' }) {
  const { outputFiles, metafile } = await build({
    stdin: { contents, resolveDir: PROJECT },
    absWorkingDir: PROJECT,
    bundle: true,
    minify: true,
    target: 'es2022',
    metafile: true,
    write: false,
    ...settings,
  })
  const inputs = Object.entries(Object.values(metafile.outputs)[0].inputs)
  return {
    code: outputFiles[0].text,
    inputs: inputs.flatMap(([path, { bytesInOutput }]) => (bytesInOutput > 0 ? path : [])),
  }
}
