// A block of js that begins with an import is a whole program, and the comments after its console.log calls are what
// it has to print. So is a block of sh that begins by naming a repo, with its output in comments.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect } from 'vitest'
import { PROJECT } from './folders.js'
import { run } from './processes.js'

const blocksIn = (page, pattern) =>
  [...readFileSync(join(PROJECT, page), 'utf8').matchAll(pattern)].map(([, code]) => code)
const promisedBy = (code, pattern) => [...code.matchAll(pattern)].map(([, output]) => `${output}\n`).join('')

export const programsIn = (page) => blocksIn(page, /^```js\n(import .*?)^```/gms)
export const scriptsIn = (page) => blocksIn(page, /^```sh\n(export IPFS_PATH=.*?)^```/gms)

export function expectOutputOf(code, stdout) {
  if (code.includes('node:test')) expect(stdout).toMatch(/pass [1-9]\d+\n.*fail 0\n/s)
  else expect(stdout).toBe(promisedBy(code, /console\.log\(.*\) \/\/ (.*)/g))
}

/** Runs a script with the commands that a project has installed. */
export async function expectScriptToRun(code, project, cwd) {
  const env = { PATH: `${join(project, 'node_modules/.bin')}:${process.env.PATH}` }
  expect((await run('sh', ['-ec', code], { cwd, env })).stdout).toBe(promisedBy(code, / # (.*)/g))
}

export const needsServers = (code) => code.includes('@aws-sdk')

export const serverSettings = (dynamo, s3) => ({
  DYNAMODB_ENDPOINT: dynamo.endpoint,
  S3_ENDPOINT: s3.endpoint,
  AWS_EC2_METADATA_DISABLED: 'true',
})
