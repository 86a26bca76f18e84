// Builds the file that gives a page the global `Stowage`.
import { writeFileSync } from 'node:fs'
import { bundleForBrowser, SCRIPT_TAG_FILE } from './browser-bundle.js'
import { creditsFor } from './credits.js'

const IN_BUILD = ['interface-datastore', 'datastore-core', 'datastore-level', 'repo', 'unixfs']
const entry = [
  ...IN_BUILD.map((name) => `export * from '@stowage/${name}'`),
  "export { CID } from 'multiformats/cid'",
].join('\n')

const { code, inputs } = await bundleForBrowser(entry, { format: 'iife', globalName: 'Stowage' })
const credits = creditsFor(inputs).map(({ line }) => line)
writeFileSync(SCRIPT_TAG_FILE, `/*! Stowage (MIT), with ${credits.join(', ')} */\n${code}`)
