import { execFileSync } from 'node:child_process'
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { interrupt } from './failing-disk.js'

const STOWAGE = join(import.meta.dirname, '../../packages/cli/bin/stowage.js')

/** Each backup with its source. The last one is cut off in the middle of its switch. */
export const BACKUPS = { backup: 'repo', 'packed-backup': 'packed-repo', 'switching-backup': 'repo' }

/** Tells a backup where its source is now, as the manual says to. */
export function setSource(backup, path) {
  const file = join(backup, '.stowage-backup/source.json')
  writeFileSync(file, JSON.stringify({ ...JSON.parse(readFileSync(file)), path }, null, 2))
}

/** Backs up the repos that are in the folder, and exports the pins of the packed one. */
export async function writeBackups(folder) {
  const copies = mkdtempSync(join(tmpdir(), 'stowage-released-'))
  for (const [name, source] of Object.entries(BACKUPS)) {
    const [copy, backup] = [join(copies, name), join(folder, name)]
    cpSync(join(folder, source), copy, { recursive: true })
    const backUp = () => new Repo(copy).backup(backup)
    const isSecondSwitch = ({ op, path }) => op === 'rename' && path.endsWith('.stowage-next-1')
    await (name === 'switching-backup' ? interrupt(isSecondSwitch, backUp) : backUp())
    setSource(backup, `/${source}`)
    rmSync(join(backup, 'blocks/reserve'), { force: true })
  }
  const args = [STOWAGE, '--repo', join(copies, 'packed-backup'), 'pin', 'export']
  writeFileSync(join(folder, 'pin-export.ndjson'), execFileSync(process.execPath, args))
  rmSync(copies, { recursive: true })
}
