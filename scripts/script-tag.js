// Builds the file that gives a page the global `Stowage`.
import { writeFileSync } from 'node:fs'
import { bundleForBrowser, SCRIPT_TAG_FILE } from './browser-bundle.js'
import { jsonAt, PROJECT } from './project.js'

const IN_BUILD = ['interface-datastore', 'datastore-core', 'datastore-level', 'repo', 'unixfs']
const entry = [
  ...IN_BUILD.map((name) => `export * from '@stowage/${name}'`),
  "export { CID } from 'multiformats/cid'",
].join('\n')

const { code, inputs } = await bundleForBrowser(entry, { format: 'iife', globalName: 'Stowage' })
const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []))
const credits = [...folders].map((folder) => {
  const { name, version, license } = jsonAt(PROJECT, folder, 'package.json')
  return `${name} ${version} (${license})`
})
writeFileSync(SCRIPT_TAG_FILE, `/*! Stowage (MIT), with ${credits.sort().join(', ')} */\n${code}`)
