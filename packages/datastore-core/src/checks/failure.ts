import { DatastoreError, type Key, NotFoundError } from '@stowage/interface-datastore'
import { diagnosisOf, withAdvice } from './remedies.js'
import { storeDamageIn } from './store-damage.js'

export type FailureClass = new (message: string, options: ErrorOptions) => DatastoreError

// Errors that already say what happened pass through unchanged, from whichever copy of the packages.
const EXPLAINED =
  /^ERR_(NOT_(FOUND|OPEN|SUPPORTED)|ABORTED|READ_ONLY|CONFLICT|COMPACTED|UNKNOWN_OUTCOME|STALE_TOKEN|(LIMIT|QUOTA)_EXCEEDED|INVALID_(KEY|VALUE|PARAMETERS)|(OPEN|CLOSE|PUT|GET|HAS|DELETE|OPERATION)_FAILED)$/

const ADVICE = new Map([
  ['ENOSPC', 'Free some disk space'],
  ['EDQUOT', 'Free some space within the disk quota'],
  ['EACCES', 'Check the owner and permissions of that path'],
  ['EPERM', 'Check the owner and permissions of that path'],
  ['EROFS', 'Mount the disk for writing'],
  ['EMFILE', 'Raise the limit on open files (ulimit -n)'],
  ['EIO', 'Check the disk'],
])

const MAX_SHOWN_LENGTH = 200

export function codeOf(error: unknown): string {
  return String((error as { code?: unknown } | null | undefined)?.code)
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes(codeOf(error))
}

/** The AWS SDK tells its errors apart by name, and gives them no code. */
export function nameOf(error: unknown): string {
  return String((error as Error | undefined)?.name)
}

async function unlessCode<T>(work: () => T | Promise<T>, ...codes: string[]): Promise<T | undefined> {
  try {
    return await work()
  } catch (error) {
    if (hasCode(error, ...codes)) return undefined
    throw error
  }
}

/**
 * The result of a read, or `undefined` if the key is absent. `ENOENT` stays a failure here: from a store's
 * primitive, it can mean that the store's whole folder has gone.
 */
export function unlessAbsent<T>(read: () => T | Promise<T>): Promise<T | undefined> {
  return unlessCode(read, 'ERR_NOT_FOUND')
}

/** The result, or `undefined` if the key or file that the work is about does not exist. */
export function unlessMissing<T>(work: Promise<T>): Promise<T | undefined> {
  return unlessCode(() => work, 'ERR_NOT_FOUND', 'ENOENT')
}

/** Turns whatever a primitive threw into an error of the contract. `attempt` reads "put "/a" in X". */
export function explain(error: unknown, Failure: FailureClass, attempt: string): unknown {
  const code = codeOf(error)
  if (EXPLAINED.test(code) || error instanceof DatastoreError) return error
  const { problem, advice } = diagnosisOf(error)
  const saysHowToMend = advice.length > 0 && storeDamageIn(error) !== undefined
  const mend = saysHowToMend ? '' : ` ${ADVICE.get(code) ?? 'Mend that'}, then try again.`
  const message = `Cannot ${attempt}: ${problem.replace(/\.$/, '')}.${mend}`
  return withAdvice(new Failure(message, { cause: error }), ...advice)
}

export function notFound(key: Key, store: string): NotFoundError {
  return new NotFoundError(`There is no key ${describeKey(key)} in ${store}.`)
}

/** A key for a message: quoted, short, and safe to print on a terminal. */
export function describeKey(key: Key): string {
  const text = key.toString()
  const shown = /[\p{C}\ufffd]/u.test(text)
    ? key
        .toString('latin1')
        .replace(/[^ -~]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`)
    : text
  return `"${shown.length > MAX_SHOWN_LENGTH ? `${shown.slice(0, MAX_SHOWN_LENGTH)}…` : shown}"`
}
