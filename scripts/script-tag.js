// Builds the file that gives a page the global `Stowage`.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { bundleForBrowser, PROJECT, SCRIPT_TAG_FILE } from './browser-bundle.js'

const PACKAGES = ['interface-datastore', 'datastore-core', 'datastore-level', 'repo', 'unixfs']
const entry = [
  ...PACKAGES.map((name) => `export * from '@stowage/${name}'`),
  "export { CID } from 'multiformats/cid'",
].join('\n')

const { code, inputs } = await bundleForBrowser(entry, { format: 'iife', globalName: 'Stowage' })
const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []))
const credits = [...folders].map((folder) => {
  const { name, version, license } = JSON.parse(readFileSync(join(PROJECT, folder, 'package.json'), 'utf8'))
  return `${name} ${version} (${license})`
})
writeFileSync(SCRIPT_TAG_FILE, `/*! Stowage (MIT), with ${credits.sort().join(', ')} */\n${code}`)
