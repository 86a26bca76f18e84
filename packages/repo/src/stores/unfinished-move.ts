// While a repo is between two forms, `datastore_spec` holds the rest of the work in the place of a spec.
// No config matches that, so Kubo does not open the repo either.
import { withAdvice } from '@stowage/datastore-core/internal'
import { fieldOf } from '../config/json.js'
import { MoveFailedError } from '../errors.js'
import type { RootFiles } from '../files/root-files.js'
import { recordedSpec, writeSpec } from './spec-file.js'

const CALLS = ['migrate', 'convert', 'copyTo', 'backup'] as const
type Call = (typeof CALLS)[number]

const NOUNS: Record<Call, string> = {
  migrate: 'a migration',
  convert: 'a conversion',
  copyTo: 'a copy',
  backup: 'a backup',
}

export function noteUnfinished(files: RootFiles, call: Call, plan: object): Promise<void> {
  return writeSpec(files, { unfinished: call, plan })
}

/** The plan that a call has left. Rejects if another call has left one, or any has and none is named. */
export async function unfinishedPlan<Plan>(files: RootFiles, call?: Call): Promise<Plan | undefined> {
  const record = await recordedSpec(files)
  const unfinished = fieldOf(record, 'unfinished')
  if (!CALLS.includes(unfinished as Call)) return undefined
  if (unfinished === call) return fieldOf(record, 'plan') as Plan
  const left = unfinished as Call
  throw withAdvice(new MoveFailedError(`Repo ${files.repoPath} was left in the middle of ${NOUNS[left]}.`), {
    kind: 'finishMove',
    call: left,
    text: `Nothing is lost: call ${left}() again to finish.`,
  })
}
