import { join } from 'node:path'
import { PROJECT } from './folders.js'
import { run } from './processes.js'

/** What the compiler has to say about a file, under a user's strict settings. */
export async function typeErrorsIn(file, cwd, ...flags) {
  const settings = ['--ignoreConfig', '--noEmit', '--strict', '--module', 'nodenext', '--target', 'es2023']
  const types = ['--types', 'node', '--typeRoots', join(PROJECT, 'node_modules/@types')]
  const args = [...settings, ...types, '--skipDefaultLibCheck', ...flags, file]
  const checking = run(join(PROJECT, 'node_modules/.bin/tsc'), args, { cwd })
  return await checking.then(
    ({ stdout }) => stdout,
    (error) => error.stdout || error.message,
  )
}
