import { readdirSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MemoryDatastore } from '@stowage/datastore-core'
import { Repo } from '@stowage/repo'
import { CID } from 'multiformats/cid'
import { create } from 'multiformats/hashes/digest'
import { expect, it } from 'vitest'
import { carOf, pinned, putAll, tree } from '../../../testing/dags.js'
import { block, bytes, key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { damageRecord } from '../../../testing/pack-damage.js'
import { thinned } from '../../../testing/sweeps.js'
import { fileOf } from '../../repo/test/repos.js'
import { HELLO, HELLO_RAW, shell } from './shell.js'

const HELLO_TEXT = { input: 'hello world\n' }

async function inRepo(path, work, options) {
  await using repo = new Repo(path, options)
  if (!(await repo.exists())) await repo.init()
  await repo.open()
  await work(repo)
}

it('removes nothing after the datastore has gone, until the pins are confirmed', async () => {
  const { path, text, fails } = await shell()
  await text('add', HELLO_TEXT)
  renameSync(join(path, 'datastore'), join(tempFolder(), 'away'))
  for (const command of ['verify', 'gc', `block rm ${HELLO}`, 'stat --garbage'])
    await fails(command, 5, /datastore has gone missing.*run stowage pin confirm/)
  expect(await text(`cat ${HELLO}`)).toBe('hello world')
  await text('pin confirm')
  expect(await text('gc')).toMatch(/^removed \w+$/)
})

it("removes nothing from a repo whose pins are in an application's store", async () => {
  const { run, fails } = await shell()
  const path = tempFolder()
  await inRepo(path, (repo) => pinned(repo, tree('a')), {
    storageBackends: { datastore: new MemoryDatastore() },
  })
  for (const command of ['gc', 'pin confirm', 'gc'])
    await fails(`${command} --repo ${path}`, 5, /application's own store.*from the application\.\n/)
  expect((await run(`pin ls --repo ${path}`)).stderr).toContain('may not have all of its pins')
})

it("does not take blocks in an application's store for lost", async () => {
  const [{ fails }, path] = [await shell(), tempFolder()]
  await inRepo(path, (repo) => pinned(repo, tree('a')), {
    storageBackends: { blocks: new MemoryDatastore() },
  })
  for (const command of ['gc', 'verify'])
    await fails(`${command} --repo ${path}`, 5, /no blocks at all.*application's own store/)
})

it('exits with 5 for a damaged LevelDB, and salvages it', async () => {
  const { path, text, fails } = await shell()
  await text('add', HELLO_TEXT)
  expect(await text('salvage')).toMatch(/Nothing was changed/)
  const folder = join(path, 'datastore')
  for (const name of readdirSync(folder)) if (name.endsWith('.ldb')) truncateSync(join(folder, name), 10)
  for (const command of ['pin ls', 'gc', 'ds ls']) await fails(command, 5, /is damaged.*run stowage salvage,/)
  expect(await text('salvage')).toContain(join(folder, 'before-salvage-1'))
  await fails('gc', 5, /has been salvaged/)
  await text(`pin add ${HELLO}`)
  await text('pin confirm')
  expect(await text('gc')).toBe('')
})

it('exits with 5 for a packed store that does not open, and salvages it', async () => {
  const { path, text, fails } = await shell('pack')
  await text('add', HELLO_TEXT)
  rmSync(join(path, 'blocks/journal'))
  for (const command of [`cat ${HELLO}`, 'gc'])
    await fails(
      command,
      5,
      /journal is missing.*deleted\. Restore the store from a backup, or run stowage salvage,/,
    )
  expect(await text('salvage')).toContain(join(path, 'blocks/salvage-'))
  expect([await text('gc'), await text(`cat ${HELLO}`)]).toEqual(['', 'hello world'])
})

it.each(thinned(['CID', 'bytes'], 2))(
  'exits with 5 for a packed block with damage to its %s, which an add or an import mends',
  async (part) => {
    const { path, run, text, fails } = await shell('pack')
    const add = () => text('add --raw-leaves', HELLO_TEXT)
    await add()
    const car = (await run(`dag export ${HELLO_RAW}`)).stdout
    for (const mend of [add, () => text('dag import', { input: car })]) {
      damageRecord({ path }, block(HELLO_TEXT.input), part)
      await fails(`cat ${HELLO_RAW}`, 5, /Block \w+ in repo .* is damaged: .*Put it again/)
      await mend()
      expect(await text(`cat ${HELLO_RAW}`)).toBe('hello world')
    }
  },
)

it('tells of a block that MFS lacks, and keeps what may lie beneath one that was set aside', async () => {
  const { path, run, fails } = await shell()
  const mfs = tree('mfs')
  await inRepo(path, async (repo) => {
    await putAll(repo, mfs.blocks)
    await repo.datastore.put(key('/local/filesroot'), mfs.cid.bytes)
  })
  truncateSync(fileOf({ path }, mfs.inner.cid), 20)
  expect((await run('verify --set-aside')).code).toBe(5)
  const { code, stdout } = await run('verify')
  expect([code, String(stdout)]).toEqual([5, `missing ${mfs.inner.cid}\n  needed by MFS\n`])
  await fails('gc', 5, /It was set aside/)
})

it('exits with 7 from a verify that could not check every block, and with 5 if there is damage too', async () => {
  const { path, run, text, fails } = await shell()
  const unknown = CID.createV1(0x55, create(0x20, new Uint8Array(32)))
  await inRepo(path, (repo) => repo.blocks.put(unknown, bytes('abc')))
  await fails('verify', 7, /^stowage: 1 block could not be checked/)
  expect(JSON.parse((await run('verify --json')).stderr).code).toBe('ERR_UNCHECKED')
  await text('add', HELLO_TEXT)
  rmSync(fileOf({ path }, CID.parse(HELLO)))
  await fails('verify', 5, /1 block cannot be used/)
})

it('pins no root of a CAR unless it can pin all', async () => {
  const { cwd, text, fails } = await shell()
  const good = tree('good')
  writeFileSync(join(cwd, 'two.car'), await carOf([good, tree('missing')], good.blocks))
  await fails('dag import two.car', 5, /is missing/)
  expect(await text('pin ls')).toBe('')
})

it("refuses a cluster's name for a pin that is there", async () => {
  const { text, fails } = await shell()
  await text('add', HELLO_TEXT)
  await fails(`pin add --name stowage-cluster:x ${HELLO}`, 2, /is pinned already/)
})
