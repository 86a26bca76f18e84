// The names in the folder where the processes of a shared repo meet. Each process listens on a socket there, named
// `<protocol>.<options>.<pid>.<thread>.<random>`. Every release has to keep the first field, by which it knows the others.
import { randomBytes } from 'node:crypto'
import { readlink } from 'node:fs/promises'
import { join } from 'node:path'
import { threadId } from 'node:worker_threads'
import { unlessMissing } from '@stowage/datastore-core/internal'

export const SOCKET_FOLDER = 'repo.shared'
/** The owner holds the operating system's lock on this file. */
export const OWNER_LOCK = 'owner.lock'
/** A link to the owner's socket. */
export const OWNER_LINK = 'owner'

/** It changes with any change to the messages or the calls, other than a field that may be ignored. */
export const PROTOCOL = '1'
/** The options of a process that has none that the owner has to apply. */
export const PLAIN = 'plain'

export const newMemberName = (options: string): string =>
  [PROTOCOL, options, process.pid, threadId, randomBytes(4).toString('hex')].join('.')

export const isMemberName = (name: string): boolean => /^\d+\./.test(name)
export const protocolOf = (name: string): string | undefined => name.split('.')[0]
export const optionsOf = (name: string): string | undefined => name.split('.')[1]

export function describeMember(name: string): string {
  const [, pid, thread] = /^\d+\.\w+\.(\d+)\.(\d+)\./.exec(name) ?? []
  if (pid === undefined) return 'another process'
  return thread === '0' ? `process ${pid}` : `thread ${thread} of process ${pid}`
}

/** The name of the latest owner, which may have ended since. */
export const ownerOf = (repo: string): Promise<string | undefined> =>
  unlessMissing(readlink(join(repo, SOCKET_FOLDER, OWNER_LINK)))
