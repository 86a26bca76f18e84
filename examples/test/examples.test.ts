import { copyFileSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { describe, expect, it } from 'vitest'
import { JAVA_AND_S3, useDynamoDb, useS3 } from '../../testing/aws.js'
import { block, errorOf } from '../../testing/data.js'
import { filesIn, PROJECT, snapshot, tempFolder } from '../../testing/folders.js'
import { run } from '../../testing/processes.js'
import { describeWithProgram } from '../../testing/requirements.js'

const at = (path) => join(PROJECT, path)
const outsideVitest = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !name.startsWith('VITEST')),
)

/** A project of its own that can import the packages. */
function app(env = {}) {
  const folder = tempFolder()
  symlinkSync(at('node_modules'), join(folder, 'node_modules'))
  writeFileSync(join(folder, 'package.json'), '{"type":"module"}')
  return {
    folder,
    node: (...args) => run(process.execPath, args, { cwd: folder, env: { ...outsideVitest, ...env } }),
  }
}

describe('npm start', () => {
  const tour = (args, env) => run(process.execPath, [at('examples/tour.js'), ...args], { env })

  it('stores real files, prints the figures, and cleans up', async () => {
    const TMPDIR = tempFolder()
    const count = filesIn(at('packages/repo/src')).length
    expect((await tour([], { TMPDIR })).stdout).toMatch(
      new RegExp(`Stored ${count} source files.*Blocks +${count}\n`, 's'),
    )
    expect(readdirSync(TMPDIR)).toEqual([])
  })

  it("prints the figures of a repo, by a path from the caller's folder, and changes nothing", async () => {
    const INIT_CWD = tempFolder()
    const repo = new Repo(join(INIT_CWD, 'repo'))
    await repo.init()
    await repo.open()
    await repo.blocks.put(block('a').cid, block('a').bytes)
    await repo.close()
    const before = snapshot(INIT_CWD)
    expect((await tour(['repo'], { INIT_CWD })).stdout).toMatch(/Version +18\nBlocks +1\n/)
    expect(await errorOf(tour(['absent'], { INIT_CWD }))).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/^There is no repo at .*\n$/),
    })
    expect(snapshot(INIT_CWD)).toEqual(before)
  })
})

describe('the custom store', () => {
  const FILE = 'store.test.js'
  const RUNNERS = {
    'node:test': [
      ['--test', '--test-reporter=tap', FILE],
      (out) => ['pass', 'skipped'].map((word) => Number(new RegExp(`^# ${word} (\\d+)`, 'm').exec(out)[1])),
    ],
    mocha: [
      [at('node_modules/mocha/bin/mocha.js'), '--reporter=json', FILE],
      (out) => [JSON.parse(out).stats.passes, JSON.parse(out).stats.pending],
    ],
    vitest: [
      [at('node_modules/vitest/vitest.mjs'), 'run', '--globals', '--reporter=json'],
      (out) => [JSON.parse(out).numPassedTests, JSON.parse(out).numPendingTests],
    ],
  }
  const source = readFileSync(at('examples/custom-store.js'), 'utf8')

  it('has fewer than 40 lines', () => {
    expect(source.split('\n').length).toBeLessThan(40)
  })

  it.each(Object.keys(RUNNERS))(
    'passes under %s, skips undeclared abilities, and fails there once broken',
    async (runner) => {
      const [args, countsOf] = RUNNERS[runner]
      const { folder, node } = app()
      copyFileSync(at('examples/custom-store.js'), join(folder, FILE))
      const [passed, skipped] = countsOf((await node(...args)).stdout)
      expect(passed).toBeGreaterThan(60)
      expect(skipped).toBeGreaterThan(10)
      writeFileSync(join(folder, FILE), source.replace('?.slice()', ''))
      expect((await errorOf(node(...args))).stdout).toContain('Wrong value')
    },
  )
})

// A block of js that begins with an import is a whole program. The comments after its console.log calls
// are what it has to print.
describe('the examples in the manual', () => {
  const packageReadmes = readdirSync(at('packages')).map((name) => `packages/${name}/README.md`)
  const programsIn = (page) =>
    [...readFileSync(at(page), 'utf8').matchAll(/^```js\n(import .*?)^```/gms)].map(([, code]) => code)
  const pages = ['README.md', ...packageReadmes, ...readdirSync(at('docs')).map((name) => `docs/${name}`)]

  // So is a block of sh that begins by naming a repo, with its output in comments.
  const scriptsIn = (page) =>
    [...readFileSync(at(page), 'utf8').matchAll(/^```sh\n(export IPFS_PATH=.*?)^```/gms)].map(
      ([, code]) => code,
    )

  it.each(packageReadmes)('%s has one', (page) => {
    expect([...programsIn(page), ...scriptsIn(page)]).not.toEqual([])
  })

  it.each(pages.flatMap((page) => scriptsIn(page).map((code) => [page, code])))(
    'the commands in %s run',
    async (_page, code) => {
      const env = { PATH: `${at('node_modules/.bin')}:${process.env.PATH}` }
      const { stdout } = await run('sh', ['-ec', code], { cwd: tempFolder(), env })
      expect(stdout).toBe([...code.matchAll(/ # (.*\n)/g)].map(([, output]) => output).join(''))
    },
  )

  const programs = pages.flatMap((page) => programsIn(page).map((code, n) => [page, n + 1, code]))
  const needsServers = ([, , code]) => code.includes('@aws-sdk')

  async function expectToRun(code, env) {
    const { folder, node } = app(env)
    writeFileSync(join(folder, 'example.js'), code)
    const { stdout } = await node('example.js')
    const promised = [...code.matchAll(/console\.log\(.*\) \/\/ (.*)/g)]
      .map(([, output]) => `${output}\n`)
      .join('')
    if (code.includes('node:test')) expect(stdout).toMatch(/pass [1-9]\d+\n.*fail 0\n/s)
    else expect(stdout).toBe(promised)
  }

  it.each(programs.filter((program) => !needsServers(program)))('%s, number %i, runs', (_page, _n, code) =>
    expectToRun(code),
  )

  describeWithProgram('with DynamoDB or S3', JAVA_AND_S3, () => {
    const [dynamo, s3] = [useDynamoDb(), useS3()]
    it.each(programs.filter(needsServers))('%s, number %i, runs', (_page, _n, code) =>
      expectToRun(code, {
        DYNAMODB_ENDPOINT: dynamo.endpoint,
        S3_ENDPOINT: s3.endpoint,
        AWS_EC2_METADATA_DISABLED: 'true',
      }),
    )
  })
})
