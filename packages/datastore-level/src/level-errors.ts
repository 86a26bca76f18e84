import { codeOf, type FailureClass, hasCode, withAdvice } from '@stowage/datastore-core/internal'
import { OpenFailedError } from '@stowage/interface-datastore'

export const CORRUPTION = 'LEVEL_CORRUPTION'

export function isLackOfSpace(error: unknown): boolean {
  return hasCode(error, 'ENOSPC', 'EDQUOT')
}

export function isSystemError(error: unknown): boolean {
  return /^E[A-Z]+$/.test(codeOf(error))
}

export function inUse(path: string, cause?: unknown): OpenFailedError {
  return new OpenFailedError(
    `The LevelDB at ${path} is open in another store or process. Close it there first.`,
    { cause },
  )
}

/** The error's cause has the code LEVEL_CORRUPTION, whether LevelDB or our own checks found the damage. */
export function damaged(
  path: string,
  damage: string | Error,
  Failure: FailureClass = OpenFailedError,
): Error {
  const cause = typeof damage === 'string' ? Object.assign(new Error(damage), { code: CORRUPTION }) : damage
  return withAdvice(
    new Failure(`The LevelDB at ${path} is damaged: ${cause.message}. Restore it from a backup.`, { cause }),
    {
      kind: 'salvage',
      text: `, or run LevelDatastore.salvage(${JSON.stringify(path)}), which can bring back deleted and older values.`,
    },
  )
}
