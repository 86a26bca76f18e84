import { execFileSync } from 'node:child_process'
import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'

export const PROJECT = join(import.meta.dirname, '..')

export const jsonAt = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'))

export const PACKAGES = readdirSync(join(PROJECT, 'packages')).map((name) => {
  const folder = join(PROJECT, 'packages', name)
  return { name, folder, manifest: jsonAt(folder, 'package.json') }
})

/** Makes a git repository of the project's files as they are now, committed or not. */
export function commitCopyTo(folder) {
  const git = (cwd, ...args) => execFileSync('git', args, { cwd, encoding: 'utf8' })
  const paths = git(PROJECT, 'ls-files', '-z', '--cached', '--others', '--exclude-standard').split('\0')
  for (const path of paths.filter((path) => path !== '' && existsSync(join(PROJECT, path))))
    cpSync(join(PROJECT, path), join(folder, path))
  git(folder, 'init', '--quiet', '--initial-branch=main')
  const settings = { 'user.name': 'Stowage', 'user.email': 'stowage@localhost', 'commit.gpgSign': 'false' }
  for (const setting of Object.entries(settings)) git(folder, 'config', ...setting)
  git(folder, 'add', '--all')
  git(folder, 'commit', '--quiet', '--message=A copy')
}
