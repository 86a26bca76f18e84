import { randomInt } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { runCommand } from '../scripts/command.js'
import { soakCluster } from './cluster/soak.js'
import { soakPack } from './pack/soak.js'
import { soakShared } from './shared/soak.js'
import { soak } from './soak.js'

const usage = `Usage: npm run soak -- [--only repo|pack|shared|cluster] [--rounds 1000] [--seed TEXT] [--folder PATH]

Kills a process that writes a repo, again and again, and checks what is left. Then does the same to a packed store,
to four processes that share a repo, and to the peers of a cluster and their etcd.`

const SOAKS = { repo: soak, pack: soakPack, shared: soakShared, cluster: soakCluster }

function check({ only, rounds, seed }, words) {
  if (words.length > 0) throw new Error(`${JSON.stringify(words[0])} is not an option.`)
  if (!/^[1-9]\d*$/.test(rounds)) throw new Error('--rounds is a whole number from 1.')
  if (!/^\S+$/.test(seed)) throw new Error('--seed is one word.')
  if (only !== '' && !Object.hasOwn(SOAKS, only)) throw new Error('--only is repo, pack, shared or cluster.')
  return { names: only === '' ? Object.keys(SOAKS) : [only], rounds: Number(rounds), seed }
}

async function runSoak(name, { rounds, seed, folder: parent }, signal) {
  const folder = mkdtempSync(join(parent, 'stowage-soak-'))
  console.log(`${name}: ${rounds} rounds with seed ${seed}`)
  let [kills, writes] = [0, 0]
  const figures = {}
  try {
    for await (const acknowledged of SOAKS[name]({ folder, rounds, seed, figures })) {
      if (signal.aborted) break
      writes += acknowledged
      if (++kills % 50 === 0 || kills === rounds)
        console.log(`${kills} kills, ${writes} acknowledged writes, no fault`)
    }
  } catch (error) {
    if (!signal.aborted)
      throw new Error(`Round ${kills + 1} failed, and its data is kept in ${folder}: ${error.stack}`)
  }
  for (const [figure, count] of Object.entries(figures).sort()) console.log(`  ${figure}: ${count}`)
  rmSync(folder, { recursive: true })
  signal.throwIfAborted()
  if (writes === 0) throw new Error('No write was acknowledged, so this shows nothing. Run more rounds.')
}

async function main(settings, signal) {
  for (const name of settings.names) await runSoak(name, settings, signal)
}

await runCommand({ usage, defaults: { only: '', rounds: '1000', seed: String(randomInt(1e9)) }, check, main })
