// A backup gets its next moment in several renames. Meanwhile `datastore_spec` holds the list of them, so nobody opens a
// mix of two moments, and whoever has the lock can finish.
import { lstat, readdir } from 'node:fs/promises'
import { basename, join } from 'node:path'
import { unlessMissing, withAdvice } from '@stowage/datastore-core/internal'
import { flushFolder, renameDurably, runOrThrow } from '@stowage/disk/internal'
import { fieldOf } from '../config/json.js'
import { MoveFailedError } from '../errors.js'
import type { RootFiles } from '../files/root-files.js'
import { recordedSpec } from '../stores/spec-file.js'
import { noteUnfinished } from '../stores/unfinished-move.js'

const SPEC = 'datastore_spec'
/** An entry waits under this name and its place in the list. A power cut leaves a rename whole only within one folder. */
const WAITING = '.stowage-next-'

/** Names at the top of the repo. */
export interface Switch {
  replaces: string[]
  removes: string[]
}

/** Puts entries of the folder `next` in the place of the repo's. They have to be durable, and `datastore_spec` is one of them. */
export async function switchBackup(files: RootFiles, next: string, plan: Switch): Promise<void> {
  for (const [at, name] of plan.replaces.entries())
    await runOrThrow({
      op: 'rename',
      path: join(next, name),
      to: join(files.repoPath, WAITING + at),
      replace: true,
    })
  await flushFolder(files.repoPath)
  await noteUnfinished(files, 'backup', plan)
  await finishSwitch(files, true)
}

/** Finishes a switch that has begun, and removes the entries of one that has not. */
export async function settleSwitch(files: RootFiles): Promise<void> {
  await finishSwitch(files, true)
  for (const name of await readdir(files.repoPath))
    if (name.startsWith(WAITING)) await runOrThrow({ op: 'removeTree', path: join(files.repoPath, name) })
}

/** Does nothing unless a switch has begun. Without the lock, it then rejects. */
export async function finishSwitch(files: RootFiles, hasLock: boolean): Promise<void> {
  const note = await recordedSpec(files)
  const plan = fieldOf(note, 'unfinished') === 'backup' ? fieldOf(note, 'plan') : undefined
  if (!isSwitch(plan)) return
  const repo = files.repoPath
  if (!hasLock)
    throw withAdvice(
      new MoveFailedError(`The backup in ${repo} is in the switch from one moment to the next.`),
      {
        kind: 'finishSwitch',
        text: 'Nothing is lost: open it once without readOnly, or make the backup again, to finish.',
      },
    )

  for (const [at, name] of plan.replaces.entries()) {
    const [path, to] = [join(repo, WAITING + at), join(repo, name)]
    const [entry, old] = await Promise.all([unlessMissing(lstat(path)), unlessMissing(lstat(to))])
    if (entry === undefined || name === SPEC) continue
    if (old && (entry.isDirectory() || old.isDirectory())) await runOrThrow({ op: 'removeTree', path: to })
    await runOrThrow({ op: 'rename', path, to, replace: true })
  }
  for (const name of plan.removes) await runOrThrow({ op: 'removeTree', path: join(repo, name) })
  await flushFolder(repo)
  await renameDurably(join(repo, WAITING + plan.replaces.indexOf(SPEC)), join(repo, SPEC))
}

/** A repo from elsewhere must not make an opening change anything outside its folder. */
function isSwitch(plan: unknown): plan is Switch {
  const isName = (name: unknown): boolean =>
    typeof name === 'string' && name === basename(name) && !['', '.', '..'].includes(name)
  return ['replaces', 'removes'].every((field) => {
    const names = fieldOf(plan, field)
    return Array.isArray(names) && names.every(isName)
  })
}
