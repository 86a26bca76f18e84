import { copyFileSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { stripVTControlCharacters } from 'node:util'
import { Repo } from '@stowage/repo'
import { describe, expect, it } from 'vitest'
import { describeWithPeers } from '../../interop/peers.js'
import { NODE_24, PEERS } from '../../interop/programs.js'
import { JAVA_AND_S3, useDynamoDb, useS3 } from '../../testing/aws.js'
import { block, errorOf } from '../../testing/data.js'
import { describeWithEtcd, useEtcd } from '../../testing/etcd.js'
import { filesIn, PROJECT, snapshot, tempFolder } from '../../testing/folders.js'
import {
  expectOutputOf,
  expectScriptToRun,
  needsEtcd,
  needsServers,
  programsIn,
  scriptsIn,
  serverSettings,
} from '../../testing/manual.js'
import { run } from '../../testing/processes.js'
import { describeWithProgram } from '../../testing/requirements.js'
import { thinned } from '../../testing/sweeps.js'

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
      [at('node_modules/vitest/vitest.mjs'), 'run', '--globals', '--reporter=verbose'],
      (out) =>
        /Tests +(\d+) passed \| (\d+) skipped/.exec(stripVTControlCharacters(out)).slice(1).map(Number),
    ],
  }
  const source = readFileSync(at('examples/custom-store.js'), 'utf8')

  it('has fewer than 40 lines', () => {
    expect(source.split('\n').length).toBeLessThan(40)
  })

  it.each(thinned(Object.keys(RUNNERS), 3))(
    'passes under %s, names what each skipped test needs, and fails there once broken',
    async (runner) => {
      const [args, countsOf] = RUNNERS[runner]
      const { folder, node } = app()
      copyFileSync(at('examples/custom-store.js'), join(folder, FILE))
      const { stdout } = await node(...args)
      const [passed, skipped] = countsOf(stdout)
      expect(stdout).toContain('needs the hook createSecondHandle')
      expect(stdout).toContain('needs the ability compareAndSwap')
      expect(passed).toBeGreaterThan(60)
      expect(skipped).toBeGreaterThan(10)
      writeFileSync(join(folder, FILE), source.replace('?.slice()', ''))
      const failed = await errorOf(node(...args))
      expect(failed.stdout + failed.stderr).toContain('Wrong value')
    },
  )
})

describe('the examples in the manual', () => {
  // Those of the packages run where the packages are installed, in interop/packaging.
  const docs = readdirSync(at('docs')).filter((name) => name.endsWith('.md'))
  const pages = ['README.md', ...docs.map((name) => `docs/${name}`)]

  it.each(pages.flatMap((page) => scriptsIn(page).map((code) => [page, code])))(
    'the commands in %s run',
    (_page, code) => expectScriptToRun(code, PROJECT, tempFolder()),
  )

  const programs = pages.flatMap((page) => programsIn(page).map((code, n) => [page, n + 1, code]))
  const needsPeers = (code) => /from '(helia|libp2p)'/.test(code)

  function runEach(isMeant, work) {
    it.each(programs.filter(([, , code]) => isMeant(code)))('%s, number %i, runs', async (_page, _n, code) =>
      expectOutputOf(code, (await work(code)).stdout),
    )
  }

  function inApp(code, env) {
    const { folder, node } = app(env)
    writeFileSync(join(folder, 'example.js'), code)
    return node('example.js')
  }

  runEach((code) => !needsServers(code) && !needsPeers(code) && !needsEtcd(code), inApp)

  describeWithEtcd('with etcd', () => {
    const etcd = useEtcd()
    runEach(needsEtcd, (code) => inApp(code, { ETCD_ENDPOINTS: String(etcd.endpoints) }))
  })

  describeWithProgram('with DynamoDB or S3', JAVA_AND_S3, () => {
    const servers = [useDynamoDb(), useS3()]
    runEach(needsServers, (code) => inApp(code, serverSettings(...servers)))
  })

  describeWithPeers('with Helia or libp2p', () => {
    runEach(needsPeers, (code) => {
      // The peers' packages are found first, and the project's in the folder above.
      const cwd = join(app().folder, 'inner')
      mkdirSync(cwd)
      symlinkSync(join(PEERS, 'node_modules'), join(cwd, 'node_modules'))
      writeFileSync(join(cwd, 'example.js'), code)
      return run(NODE_24, ['example.js'], { cwd })
    })
  })
})
