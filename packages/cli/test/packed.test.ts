import { existsSync, mkdirSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { text as textOf } from 'node:stream/consumers'
import { Repo } from '@stowage/repo'
import { expect, it, vi } from 'vitest'
import { all, block } from '../../../testing/data.js'
import { damageRecord, segmentsOf } from '../../../testing/pack-damage.js'
import { start } from '../../../testing/processes.js'
import { STOWAGE } from '../../../testing/stowage.js'
import { upTo } from '../../../testing/sweeps.js'
import { HELLO_RAW, shell } from './shell.js'

const HELLO_TEXT = { input: 'hello world\n' }

it('says that Kubo cannot open the result of a conversion, if it is packed', async () => {
  const { run } = await shell()
  const remark = expect.stringMatching(/Kubo cannot open it.*--blocks flatfs/)
  for (const command of ['convert --blocks pack', 'convert --copy-to copy'])
    expect(await run(command)).toMatchObject({ code: 0, stderr: remark })
  expect(await run('convert --blocks flatfs')).toMatchObject({ code: 0, stderr: '' })
})

it('says how to go on after Ctrl-C in a conversion', async () => {
  const { path, text } = await shell('pack')
  const repo = new Repo(path)
  await repo.open()
  await all(repo.blocks.putMany(upTo(2000).map((n) => block(`${n}`))))
  await repo.close()
  const args = [STOWAGE, '--repo', path, 'convert', '--blocks', 'flatfs']
  const { child, exited } = start(process.execPath, args, { stdio: 'pipe' })
  await vi.waitFor(() => expect(existsSync(join(path, 'repo.lock'))).toBe(true), {
    timeout: 30_000,
    interval: 2,
  })
  child.kill('SIGINT')
  expect(await textOf(child.stderr)).toMatch(/^Stopped\. Nothing is lost.*run this command again\.\n$/)
  expect(await exited).toEqual([130, null])
  await text('convert --blocks flatfs')
  expect((await text('block ls')).split('\n')).toHaveLength(2000)
})

it.each([
  ['flatfs', /try again\. Beside a Kubo daemon, use ipfs repo gc\.\n/],
  ['pack', /Stop it and try again\.\n/],
])('names an ipfs command for a locked repo only if Kubo can open it: %s', async (blocks, message) => {
  const { path, fails } = await shell(blocks)
  await using holder = new Repo(path)
  await holder.open()
  await fails('gc', 4, message)
})

it('says why blocks are unreadable, and does not advise removing their pins', async () => {
  const { path, run, text, fails } = await shell('pack')
  await text('add --raw-leaves', HELLO_TEXT)
  // Unlike a lack of permission, this stops root too.
  const [segment] = segmentsOf({ path })
  rmSync(segment)
  mkdirSync(segment)
  await fails('verify', 5, /1 block could not be read, and may be sound.*before you remove any pin/)
  expect(String((await run('verify')).stdout)).toMatch(new RegExp(`^unreadable ${HELLO_RAW}\n  .*EISDIR`))
  expect(JSON.parse((await run('verify --json')).stdout).reason).toContain('EISDIR')
})

it('points from a salvage that has nothing to do to verify', async () => {
  const { path, run, text } = await shell('pack')
  await text('add --raw-leaves', HELLO_TEXT)
  damageRecord({ path }, block(HELLO_TEXT.input))
  expect(await run('salvage')).toMatchObject({ code: 0, stderr: expect.stringContaining('stowage verify') })
})

it.each([
  ['pack', /until stowage gc compacts it/],
  ['flatfs', /^$/],
])('says that removed blocks keep their space until a gc, only where they do: %s', async (blocks, remark) => {
  const { run, text } = await shell(blocks)
  for (const [add, remove] of [
    ['add --raw-leaves', 'pin rm --free'],
    ['add --raw-leaves --no-pin', 'block rm'],
  ]) {
    await text(add, HELLO_TEXT)
    expect(await run(`${remove} ${HELLO_RAW}`)).toMatchObject({
      code: 0,
      stderr: expect.stringMatching(remark),
    })
  }
})
