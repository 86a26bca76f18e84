import { getSystemErrorMap } from 'node:util'
import { printable } from '@stowage/datastore-core/internal'
import { FileSystemError } from '../errors.js'

/** Gives a system's error a type, and leaves any other as it is. */
export function explained(error: unknown, verb: string, path: string): unknown {
  if (!(error instanceof Error && 'syscall' in error)) return error
  const { errno = 0 } = error as NodeJS.ErrnoException
  const reason = getSystemErrorMap().get(errno)?.[1] ?? error.message
  return new FileSystemError(printable(`Cannot ${verb} ${path}: ${reason}.`), { cause: error })
}

export function onDisk<T>(verb: string, path: string, work: Promise<T>): Promise<T> {
  return work.catch((error) => Promise.reject(explained(error, verb, path)))
}
