import { rmSync, writeFileSync } from 'node:fs'
import { expect, it } from 'vitest'
import { folder, leaves, tree } from '../../../testing/dags.js'
import { block } from '../../../testing/data.js'
import { beginCar, faultyGateway } from '../../../testing/faulty-gateway.js'
import { start } from '../../../testing/processes.js'
import { STOWAGE } from '../../../testing/stowage.js'
import { fileOf } from '../../repo/test/repos.js'
import { shell } from './shell.js'

it('fetches what a path leads to from the source that has it, and pins that', async () => {
  const [{ text, json }, dag] = [await shell(), tree('a')]
  const from = `--from ${(await faultyGateway([])).url} --from ${(await faultyGateway(dag.blocks)).url}`
  expect(await text(`fetch ${from} --pin-name mine ${dag.cid}/000000`)).toBe(String(dag.inner.cid))
  expect(await json(`fetch ${from} --no-pin ${dag.cid}`)).toEqual([
    { cid: String(dag.cid), blocks: 0, bytes: 0 },
  ])
  expect(await json('pin ls --type recursive --names')).toMatchObject([
    { cid: String(dag.inner.cid), name: 'mine' },
  ])
})

it('says why a fetch has failed, and shows no password', async () => {
  const [{ fails }, dag] = [await shell(), tree('a')]
  const { url } = await faultyGateway(dag.blocks.slice(0, -1))
  const from = `--from ${url.replace('//', '//me:secret@')}`
  await fails(`fetch ${dag.cid}`, 2, /--from/)
  await fails(`fetch --from me:secret@host ${dag.cid}`, 2, /^[^@]*The one given is not/)
  await fails(`fetch ${from} --max-bytes 10B ${dag.cid}`, 1, /limit of 10 B\. .*--max-bytes/)
  await fails(`fetch ${from} ${dag.cid}`, 5, new RegExp(`no source gave ${dag.files[2].cid}\\. ${url} gave`))
  await fails('verify --max-bytes 1MB', 2, /need --repair-from/)
})

it('goes on after a kill, with the blocks that had come', async () => {
  const { path, json, run } = await shell()
  const files = leaves(40, 'x'.repeat(20_000))
  const root = folder(...files)
  const slow = await faultyGateway(
    [root, ...files],
    ({ format, blocks, response }) =>
      format === 'car' && beginCar(response, blocks.slice(0, -2)).then(() => true),
  )
  const args = ['--repo', path, 'fetch', '--timeout', '1h', '--from', slow.url, String(root.cid)]
  const first = start(process.execPath, [STOWAGE, ...args])
  await expect.poll(async () => String((await run('block ls')).stdout).match(/\n/g)).toHaveLength(39)
  await first.kill()
  const source = await faultyGateway([root, ...files])
  expect(await json(`fetch --from ${source.url} ${root.cid}`)).toMatchObject([{ blocks: 2 }])
  expect(source.asked.map(({ format }) => format)).toEqual(['raw', 'raw'])
})

it('repairs a repo, and exits with 0 only once that is whole', async () => {
  const [{ path, text, run, fails }, dag, spare] = [await shell(), tree('a'), block('spare')]
  const [whole, poor] = [await faultyGateway([...dag.blocks, spare]), await faultyGateway([dag.inner])]
  await text(`fetch --from ${whole.url} ${dag.cid}`)
  await text(`fetch --from ${whole.url} --no-pin ${spare.cid}`)
  rmSync(fileOf({ path }, dag.inner.cid))
  for (const { cid } of [dag.files[0], spare]) writeFileSync(fileOf({ path }, cid), 'spoilt')
  await fails(
    `verify --repair-from ${poor.url}`,
    5,
    new RegExp(`cannot be used\\. ${poor.url} gave 1 block, had no(?!.*--repair-from).*name a source`),
  )
  expect(await text(`verify --repair-from ${whole.url}`)).toBe(
    `removed ${spare.cid}, which was damaged\nRepaired 1 block, 3 B.`,
  )
  expect((await run('verify')).code).toBe(0)
})
