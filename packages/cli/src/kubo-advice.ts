import { diagnosisOf, hasCode, withAdvice } from '@stowage/datastore-core/internal'
import type { Command } from 'commander'
import { isShared, type Session } from './session.js'
import { isPacked } from './spec.js'

/** For each command that writes, the one that does its job in Kubo. */
const KUBO_COMMANDS: Record<string, string> = {
  add: 'add',
  'block put': 'block put',
  'block rm': 'block rm',
  config: 'config',
  'dag import': 'dag import',
  'files chroot': 'files chroot',
  'files cp': 'files cp',
  'files flush': 'files flush',
  'files mkdir': 'files mkdir',
  'files mv': 'files mv',
  'files rm': 'files rm',
  'files write': 'files write',
  gc: 'repo gc',
  'pin add': 'pin add',
  'pin rm': 'pin rm',
  'pin update': 'pin update',
  verify: 'repo verify --drop, which deletes each damaged block for good and sets none aside',
}

const pathOf = ({ parent }: Command, name: string): string =>
  parent?.parent ? pathOf(parent, `${parent.name()} ${name}`) : name

/** Tells what to run instead, where a command has failed because only Kubo can write to the repo. */
export async function withKuboAdvice(
  error: unknown,
  command: Command | undefined,
  session: Session,
): Promise<unknown> {
  if (command === undefined) return error
  // Kubo has no tags.
  const instead =
    command.optsWithGlobals().tag === undefined ? KUBO_COMMANDS[pathOf(command, command.name())] : undefined
  if (hasCode(error, 'ERR_LOCK_EXISTS')) {
    // No Kubo daemon runs on a packed or a shared repo. A backup locks only its own folder.
    if (command.name() === 'backup' || isShared(session.repo()) || (await isPacked(session.repo())))
      return error
    return withAdvice(
      error as Error,
      instead === undefined
        ? 'No ipfs command does this job. ipfs shutdown stops a Kubo daemon.'
        : instead === 'files chroot'
          ? 'ipfs files chroot needs the lock too. ipfs shutdown stops a Kubo daemon.'
          : `Beside a Kubo daemon, use ipfs ${instead}.`,
    )
  }
  const isConvertible = diagnosisOf(error).advice.some(
    (one) => typeof one !== 'string' && one.kind === 'convertRepo',
  )
  return isConvertible && instead !== undefined
    ? withAdvice(error as Error, `Until then, use ipfs ${instead}.`)
    : error
}
