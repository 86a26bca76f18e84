import { chmodSync, cpSync, existsSync, lstatSync } from 'node:fs'
import { join } from 'node:path'
import { describe, it } from 'vitest'
import { PROJECT, pathsIn, tempFolder } from './folders.js'

/** A suite that needs an outside program. Without it the suite is skipped, or fails under CI. */
export function describeWithProgram(name, { found, install }, body) {
  if (found) return describe(name, body)
  const message = `${name} needs a program that is missing. Install it with: ${install}`
  if (process.env.CI === 'true') return it(name, () => Promise.reject(new Error(message)))
  console.warn(message)
  return describe.skip(message, body)
}

export const FIXTURES = process.env.STOWAGE_FIXTURES ?? join(PROJECT, '../shared/fixtures')

/** A suite on outside data, which is not part of the project. */
export function describeWithFixtures(name, body) {
  if (existsSync(FIXTURES)) return describe(name, body)
  const message = `${name} is skipped: there are no fixtures at ${FIXTURES}. Set STOWAGE_FIXTURES.`
  console.warn(message)
  return describe.skip(message, body)
}

/** A writable copy of a fixture folder. */
export function copyFixture(path) {
  const copy = join(tempFolder(), 'copy')
  cpSync(join(FIXTURES, path), copy, { recursive: true })
  for (const entry of ['', ...pathsIn(copy)].map((name) => join(copy, name))) {
    chmodSync(entry, lstatSync(entry).mode | 0o200)
  }
  return copy
}
