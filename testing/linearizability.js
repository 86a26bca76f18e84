import { execFileSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { join } from 'node:path'

const PROGRAM = join(import.meta.dirname, '../.tools/linearizability')

export const CHECKER = { found: existsSync(PROGRAM), install: 'npm run install-checker (needs Go)' }

/** `Ok`, `Illegal` or `Unknown`. interop/linearizability/main.go has the form of a history. */
export const verdictOn = (history) =>
  execFileSync(PROGRAM, { input: JSON.stringify(history), encoding: 'utf8' })
