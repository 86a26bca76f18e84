import { randomBytes } from 'node:crypto'
import { copyFileSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { pathsIn, tempFolder } from '../testing/folders.js'
import { describeAsRoot, giveToNobody, NOBODY, openFolder, rootsIn } from '../testing/other-user.js'
import { run, start } from '../testing/processes.js'
import { STOWAGE, stowage } from '../testing/stowage.js'
import { describeWithKubo } from './kubo.js'
import { KUBO } from './programs.js'

/** A repo that nobody's Kubo has made. Kubo is copied, since nobody may be unable to reach the project. */
async function nobodysKubo() {
  const [program, home] = [join(openFolder(), 'ipfs'), giveToNobody(openFolder())]
  copyFileSync(KUBO, program)
  const env = { IPFS_PATH: join(home, 'repo'), IPFS_TELEMETRY: 'off', HOME: home }
  const kubo = async (...args) =>
    (await run(program, ['--offline', ...args], { ...NOBODY, env, cwd: home })).stdout.trim()
  await kubo('init', '--profile=test')
  return { path: env.IPFS_PATH, env: { IPFS_PATH: env.IPFS_PATH }, kubo }
}

describeAsRoot("root's commands on another user's repo", () => {
  describeWithKubo("the owner's Kubo", () => {
    it("works after each, and root's own files stay root's", async () => {
      const { path, env, kubo } = await nobodysKubo()
      const cwd = tempFolder()
      writeFileSync(join(cwd, 'private'), 'for root alone', { mode: 0o600 })
      const cid = String((await stowage(['add', '-Q', 'private'], { env, cwd })).stdout).trim()
      for (const command of [
        'pin ls',
        `get ${cid} -o out`,
        'config Datastore.StorageMax 5GB',
        'gc',
        'convert --shard next-to-last/3',
        'convert --blocks levelds',
      ]) {
        await stowage(command.split(' '), { env, cwd })
        expect(rootsIn(path), command).toEqual([])
        expect(await kubo('cat', cid), command).toBe('for root alone')
      }
      expect(readFileSync(join(cwd, 'out'), 'utf8')).toBe('for root alone')
      expect(statSync(join(cwd, 'out')).uid).toBe(0)
    })

    it.each(['SIGINT', 'SIGKILL'])('works after an add that %s ends', async (signal) => {
      const { path, env, kubo } = await nobodysKubo()
      const add = start(process.execPath, [STOWAGE, 'add'], { env })
      await new Promise((resolve) => add.child.stdin.write(randomBytes(3_000_000), resolve))
      await expect
        .poll(() => pathsIn(path).filter((name) => name.endsWith('.data')).length)
        .toBeGreaterThan(1)
      const lasting = () => rootsIn(path).filter((name) => signal === 'SIGINT' || !name.endsWith('.data'))
      if (signal === 'SIGKILL') await expect.poll(lasting).toEqual([])
      await add.kill(signal)
      if (signal === 'SIGINT') expect(lasting()).toEqual([])
      await kubo('repo', 'gc')
      expect(await kubo('repo', 'verify')).toMatch(/blocks validated/)
    })
  })
})
