// Builds the first release from the project's history, into .tools/release, for the test of a cluster's upgrade.
import { execFileSync } from 'node:child_process'
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { RELEASE } from '../interop/programs.js'
import { PROJECT } from './project.js'

const { commit, folder, stamp } = RELEASE
const run = (command, args, input) =>
  execFileSync(command, args, { cwd: folder, input, stdio: ['pipe', 'inherit', 'inherit'] })

if (!existsSync(stamp) || readFileSync(stamp, 'utf8') !== commit) {
  const git = (...args) => execFileSync('git', args, { cwd: PROJECT, maxBuffer: Infinity })
  if (String(git('rev-parse', '--is-shallow-repository')).trim() === 'true')
    git('fetch', '--quiet', '--unshallow')
  const archive = git('archive', commit)
  rmSync(folder, { recursive: true, force: true })
  mkdirSync(folder, { recursive: true })
  run('tar', ['-x'], archive)
  // It runs on the libraries of its own lock file, which are not all among today's. Only the build's tools are ours.
  const quietly = ['--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error']
  run('npm', ['ci', `--prefix=${folder}`, '--omit=dev', '--prefer-offline', ...quietly])
  run(join(PROJECT, 'node_modules/.bin/tsc'), ['--build', '--noCheck'])
  run(process.execPath, ['scripts/node-bundles.js'])
  writeFileSync(stamp, commit)
}
