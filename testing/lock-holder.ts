import { startScript } from './processes.js'

/** Makes the native lock module fail to load, as it does on a platform that has no build of it. */
export const WITHOUT_NATIVE_LOCK = `
  import Module from 'node:module'
  const load = Module._load
  Module._load = function (name) {
    if (name === 'require-addon') throw new Error('no build for this platform')
    return load.apply(this, arguments)
  }`

const HOLDER = `
  import { createInterface } from 'node:readline'
  import { Repo } from '@stowage/repo'
  const repo = new Repo(process.argv[1])
  const commands = { open: () => repo.open(), close: () => repo.close(), locked: () => repo.locked(), stat: () => repo.stat(), exit: () => process.exit() }
  for await (const line of createInterface({ input: process.stdin })) {
    console.log(await commands[line]().then((result) => String(result ?? 'ok'), (error) => error.code + ' ' + error.message))
  }`

/** A process that opens and closes a repo on command, with a lock of the kind `file` or `directory`. */
export function startHolder(path, kind = 'file') {
  const process = startScript((kind === 'directory' ? WITHOUT_NATIVE_LOCK : '') + HOLDER, path)
  return {
    ...process,
    ask(command) {
      process.send(command)
      return process.nextLine()
    },
  }
}
