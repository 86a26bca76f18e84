// Prints what each import adds to a page.
import { readFileSync } from 'node:fs'
import { gzipSync } from 'node:zlib'
import { bundleForBrowser, SCRIPT_TAG_FILE } from '../scripts/browser-bundle.js'

const IMPORTS = [
  { 'interface-datastore': '*' },
  { 'datastore-core': '{ MemoryDatastore }' },
  { 'datastore-core': '*' },
  { 'datastore-level': '*' },
  { repo: '*' },
  { repo: '*', unixfs: '*' },
]

function printRow(name, code) {
  const sizes = [Buffer.from(code), gzipSync(code)].map(({ length }) => `${(length / 1000).toFixed(1)} KB`)
  console.log(`| ${[name, ...sizes].join(' | ')} |`)
}

console.log('| Import | Minified | And gzipped |\n|---|---|---|')
for (const imports of IMPORTS.map(Object.entries)) {
  const entry = imports.map(([name, names]) => `export ${names} from '@stowage/${name}'`).join('\n')
  const label = imports
    .map(([name, names]) => `\`${names === '*' ? name : names.slice(2, -2)}\``)
    .join(' and ')
  printRow(label, (await bundleForBrowser(entry)).code)
}
printRow('The script-tag build', readFileSync(SCRIPT_TAG_FILE))
