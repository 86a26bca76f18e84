import { writeFileSync } from 'node:fs'
import { availableParallelism, release, tmpdir, type } from 'node:os'
import { runCommand } from '../scripts/command.js'
import { CASES } from './cases.js'
import { PROGRAMS } from './programs.js'
import { describeCase, judge } from './report.js'
import { watchStolenTime } from './stolen-time.js'
import { Workbench } from './workbench.js'

const usage = `Usage: npm run bench -- [--repeats 5] [--scale 1] [--folder PATH] [--json FILE] [CASE...]

  --repeats  samples per contender
  --scale    multiplies every number of items; the targets are set for 1
  --folder   where to write, which decides the disk that is measured; the default is ${tmpdir()}
  --json     also writes every sample to a file, from which bench/chart.js draws

Cases: ${CASES.map(({ name }) => name).join(', ')}`

function check(values, positionals) {
  const [repeats, scale] = [Number(values.repeats), Number(values.scale)]
  const unknown = positionals.find((name) => !CASES.some((known) => known.name === name))
  if (unknown !== undefined) throw new Error(`There is no case ${JSON.stringify(unknown)}.`)
  if (!Number.isInteger(repeats) || repeats < 1) throw new Error('--repeats is a whole number from 1.')
  if (!(scale > 0 && scale < Infinity)) throw new Error('--scale is a number above 0.')
  const cases = CASES.filter(({ name }) => positionals.length === 0 || positionals.includes(name))
  return { repeats, scale, cases, json: values.json }
}

const readiness = new Map()
function canRun({ needs }) {
  if (needs !== undefined && !readiness.has(needs)) {
    readiness.set(needs, PROGRAMS[needs].ready())
    if (!readiness.get(needs)) console.log(`  Skipping what needs ${PROGRAMS[needs].install}.`)
  }
  return needs === undefined || readiness.get(needs)
}

/** Contenders take turns, and each round starts with the next one, so that drift reaches all alike. */
async function runCase({ work, contenders }, bench, repeats) {
  const entrants = Object.entries(contenders)
    .map(([name, own]) => ({ name, work: { ...work, ...own } }))
    .filter(({ work }) => canRun(work))
  const samples = new Map(entrants.map(({ name }) => [name, []]))
  for (let round = 0; round < repeats; round++) {
    for (const turn of entrants.keys()) {
      const { name, work } = entrants[(round + turn) % entrants.length]
      samples.get(name).push(await bench.sample(work))
    }
  }
  return samples
}

async function main({ cases, repeats, scale, folder, json }, signal) {
  const bench = new Workbench(folder, scale, signal)
  const machine = `${type()} ${release()}, ${availableParallelism()} cores`
  console.log(`Node ${process.versions.node}, ${machine}. Medians of ${repeats}, at scale ${scale}.`)
  const tally = { met: 0, MISSED: 0, 'not measured': 0 }
  const results = {}
  try {
    for (const benchCase of cases) {
      console.log(`\n${benchCase.title} (${benchCase.name})`)
      const stolenSince = watchStolenTime()
      const samples = await runCase(benchCase, bench, repeats)
      results[benchCase.name] = { title: benchCase.title, samples: Object.fromEntries(samples) }
      if (json !== '') writeFileSync(json, JSON.stringify(results))
      const verdicts = benchCase.targets.map((target) => judge(target, samples))
      for (const { verdict } of verdicts) tally[verdict]++
      console.log(describeCase(samples, verdicts))
      const percent = Math.round(100 * stolenSince())
      if (percent >= 5)
        console.log(`  Noisy: other virtual machines took ${percent}% of the processor time asked for.`)
    }
    console.log(`\nTargets: ${tally.met} met, ${tally.MISSED} missed, ${tally['not measured']} not measured`)
  } finally {
    bench.remove()
  }
}

await runCommand({ usage, defaults: { repeats: '5', scale: '1', json: '' }, check, main })
