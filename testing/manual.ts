// A block of js that begins with an import is a whole program, and the comments after its console.log calls are what
// it has to print. So is a block of sh that begins by naming a repo, with its output in comments.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { text } from 'node:stream/consumers'
import { expect, onTestFinished } from 'vitest'
import { PROJECT, tempFolder } from './folders.js'
import { freePort } from './ports.js'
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

/** Runs a program with the packages that a project has installed, in a new folder. */
export async function expectProgramToRun(code, project, node, env) {
  const cwd = mkdtempSync(join(project, 'example-'))
  writeFileSync(join(cwd, 'example.js'), code)
  expectOutputOf(code, (await run(node, ['example.js'], { cwd, env })).stdout)
}

/** Runs a script with the commands that a project has installed. */
export async function expectScriptToRun(code, project, cwd, node = process.execPath) {
  const env = { PATH: `${join(project, 'node_modules/.bin')}:${dirname(node)}:${process.env.PATH}` }
  expect((await run('sh', ['-ec', code], { cwd, env })).stdout).toBe(promisedBy(code, / # (.*)/g))
}

export const needsServers = (code) => code.includes('@aws-sdk')

export const needsEtcd = (code) => code.includes('ETCD_ENDPOINTS')

export const serverSettings = (dynamo, s3) => ({
  DYNAMODB_ENDPOINT: dynamo.endpoint,
  S3_ENDPOINT: s3.endpoint,
  AWS_EC2_METADATA_DISABLED: 'true',
})

/** All of a page's blocks of sh as one script, for a page that leads through steps. */
export const stepsIn = (page) => blocksIn(page, /^```sh\n(.*?)^```/gms).join('\n')

export const outputOf = (script) => promisedBy(script, / {2}# (.*)/g)

/**
 * Runs steps that start servers, in a group of processes that ends with the test. Each port that matches is replaced by a
 * free one, whose last digit is kept.
 */
export async function runSteps(script, ports) {
  const bases = new Map()
  for (const [port] of script.matchAll(ports)) if (!bases.has(port)) bases.set(port, await freeDecade())
  const env = { PATH: `${join(PROJECT, 'node_modules/.bin')}:${process.env.PATH}` }
  const moved = script.replace(ports, (port) => bases.get(port))
  const child = spawn('bash', ['-ec', `${moved}\nwait`], { cwd: tempFolder(), env, detached: true })
  onTestFinished(() => run('kill', ['-KILL', '--', `-${child.pid}`]).catch(() => {}))
  const [stdout, stderr, [code]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'exit'),
  ])
  expect(code, stderr).toBe(0)
  return stdout
}

/** The first digits of ten ports that are free. */
async function freeDecade() {
  return String(await freePort(10)).slice(0, -1)
}
