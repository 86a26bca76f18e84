import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { describeWithEtcd } from '../testing/etcd.js'
import { tempFolder } from '../testing/folders.js'
import { run } from '../testing/processes.js'
import { thinned } from '../testing/sweeps.js'
import { CASES } from './cases.js'
import { judge } from './report.js'

const bench = (...args) => run(process.execPath, [join(import.meta.dirname, 'run.js'), ...args])

it('judges a ratio by the median of its rounds', () => {
  const taking = (...times) => times.map((seconds) => ({ seconds, count: 10 }))
  const samples = new Map(Object.entries({ a: taking(1, 10, 2), b: taking(4, 10, 6) }))
  const verdictOf = (target) => judge({ ours: 'a', theirs: 'b', measure: 'rate', ...target }, samples)
  expect(verdictOf({ atLeast: 3 })).toMatchObject({ median: '3×', spread: '1 to 4', verdict: 'met' })
  expect(verdictOf({ atLeast: 3.1 }).verdict).toBe('MISSED')
  expect(verdictOf({ measure: 'time', atMost: 0.3 }).verdict).toBe('MISSED')
  expect(verdictOf({ theirs: 'absent', atLeast: 1 }).verdict).toBe('not measured')
})

it('has targets that name contenders of their own case', () => {
  for (const { contenders, targets } of CASES) {
    const named = targets.flatMap(({ ours, theirs = ours }) => [ours, theirs])
    expect(Object.keys(contenders)).toEqual(expect.arrayContaining(named))
  }
})

it('runs its cases at a tiny scale, and leaves nothing behind', async () => {
  const folder = tempFolder()
  // These mostly sleep, so they run beside the others.
  const isSleepy = ({ name }) => ['slow-disk', 'cluster-pins', 'cluster-repair'].includes(name)
  const groups = [CASES.filter(isSleepy), CASES.filter((one) => !isSleepy(one))].map((cases) =>
    thinned(cases, 8),
  )
  const runs = await Promise.all(
    groups.map((cases) =>
      bench('--repeats=1', '--scale=0.002', `--folder=${folder}`, ...cases.map(({ name }) => name)),
    ),
  )
  const stdout = runs.map(({ stdout }) => stdout).join('')
  for (const { title } of groups.flat()) expect(stdout).toContain(title)
  for (const { stdout } of runs) expect(stdout).toMatch(/Targets: \d+ met, \d+ missed/)
  expect(stdout).not.toContain('NaN')
  expect(readdirSync(folder)).toEqual([])
})

describeWithEtcd('a benchmark that is killed', () => {
  it('ends its servers and removes its files', async () => {
    const folder = tempFolder()
    const running = bench('--scale=0.002', `--folder=${folder}`, 'cluster-pins')
    const hasEtcd = async () => (await run('ps', ['-Awwo', 'args'])).stdout.includes(`data-dir=${folder}`)
    await expect.poll(hasEtcd, { timeout: 50_000 }).toBe(true)
    running.child.kill()
    await expect(running).rejects.toMatchObject({ code: 130 })
    await expect.poll(hasEtcd).toBe(false)
    expect(readdirSync(folder)).toEqual([])
  })
})

it('names a case that does not exist', async () => {
  await expect(bench('putmany')).rejects.toMatchObject({
    code: 2,
    stderr: expect.stringContaining('no case "putmany"'),
  })
})
