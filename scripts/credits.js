import { readdirSync, readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { jsonAt, PROJECT } from './project.js'

/** The outside packages that a bundle's inputs belong to, each with a line that names it and its own licence files. */
export function creditsFor(inputs) {
  const folders = inputs.flatMap(
    (path) => /^.*node_modules[/\\](@[^/\\]+[/\\])?[^/\\]+/.exec(path)?.[0] ?? [],
  )
  return [...new Set(folders.map((folder) => resolve(PROJECT, folder)))].sort().map((folder) => {
    const { name, version, license } = jsonAt(folder, 'package.json')
    const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file))
    const texts = files.map((file) => readFileSync(join(folder, file), 'utf8').trim())
    return { line: `${name} ${version} (${license})`, texts }
  })
}
