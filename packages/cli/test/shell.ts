import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { expect } from 'vitest'
import { tempFolder } from '../../../testing/folders.js'
import { stowage } from '../../../testing/stowage.js'

/** `hello world` and a newline. */
export const HELLO = 'QmT78zSuBmuS4z925WZfrqQ1qHaJ56DQaTfyMUF7F8ff5o'
export const HELLO_RAW = 'bafkreifjjcie6lypi6ny7amxnfftagclbuxndqonfipmb64f2km2devei4'

/** A call, an object of options, or an option's name: nothing that a user of the command can type. */
export const LIBRARY_NAMES =
  /\w\(\)|\(\{|\{ \w+: |Datastore\.salvage|\b(readOnly|storageBackends|quota\.\w+|max[A-Z]\w+|expiresAt|cidVersion|shardThreshold|option (codecs|hashers))\b/

/** An empty working folder and a new repo with that kind of block store. A command is its arguments with spaces between. */
export async function shell(blocks) {
  const [cwd, path] = [tempFolder(), join(tempFolder(), 'repo')]
  await new Repo(path).init({}, { blocks })
  const run = (command, options) =>
    stowage(command.split(' '), { cwd, env: { IPFS_PATH: path }, mayFail: true, ...options })
  const text = async (command, options) =>
    String((await run(command, { ...options, mayFail: false })).stdout).trimEnd()
  return {
    cwd,
    path,
    run,
    text,
    json: async (command, options) =>
      (await text(`${command} --json`, options)).split('\n').map((line) => JSON.parse(line)),
    async fails(command, code, message, options) {
      const result = await run(command, options)
      expect(result.stderr).toMatch(/^stowage: .*\n$/)
      expect(result.stderr).toMatch(message)
      expect(result.stderr).not.toMatch(LIBRARY_NAMES)
      expect(result.code).toBe(code)
    },
  }
}
