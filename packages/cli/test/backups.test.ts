import { cpSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { describe, expect, it, onTestFinished } from 'vitest'
import { all, block, errorOf } from '../../../testing/data.js'
import { runScript } from '../../../testing/processes.js'
import { fsLock } from '../../repo/src/lock/fs-lock.js'
import { HELLO, HELLO_RAW, shell } from './shell.js'

const ABSENT = String(block('absent').cid)
const lines = (...values) =>
  values.map((value) => (typeof value === 'string' ? value : JSON.stringify(value))).join('\n')

/** A repo with the two blocks of "hello world", and no pin. */
async function withBlocks() {
  const sh = await shell()
  for (const flags of ['', ' --raw-leaves'])
    await sh.text(`add --pin=false${flags}`, { input: 'hello world\n' })
  return sh
}

it('backup runs beside the holder of the lock, and says what it has copied', async () => {
  const { cwd, path, text, json, fails } = await withBlocks()
  await text(`pin add ${HELLO}`)
  const holder = new Repo(path)
  onTestFinished(() => holder.close())
  await holder.open()
  expect(await text('backup copy')).toMatch(
    /copy has the repo as it was at \d{4}-.*, with 1 block\.\nCopied 1 block \(20 B\), and removed 0\.$/,
  )
  expect(await json('backup copy')).toMatchObject([
    { path: join(cwd, 'copy'), blocks: 1, bytes: 20, copiedBlocks: 0 },
  ])
  expect(await text(`--repo copy cat ${HELLO}`)).toBe('hello world')
  await fails('backup .', 1, /is not a backup, and holds other data, such as copy/)
  await fails(`backup ${path}/inside`, 2, /lies in the repo/)
})

it('the help of backup shows how to restore', async () => {
  const { text } = await shell()
  expect(await text('backup --help')).toMatch(/convert --repo .* --copy-to .*restores/)
})

it('verify finishes the switch of a backup that was killed in it, unless another process has the lock', async () => {
  const { cwd, path, run, text, fails } = await withBlocks()
  await text('backup copy')
  await text(`pin add ${HELLO}`)
  const copy = join(cwd, 'copy')
  const killed = `
    import { threadedDisk } from '@stowage/disk/internal'
    import { Repo } from '@stowage/repo'
    const run = threadedDisk.run.bind(threadedDisk)
    threadedDisk.run = (calls) =>
      calls[0]?.to?.endsWith('copy/datastore') ? process.kill(process.pid, 'SIGKILL') : run(calls)
    await new Repo(process.argv[1]).backup(process.argv[2])`
  expect((await errorOf(runScript(killed, path, copy))).signal).toBe('SIGKILL')
  const lock = await fsLock.lock(copy)
  await fails('verify --repo copy', 1, /in the switch .* When no backup is running/).finally(() =>
    lock.close(),
  )
  expect(await run('verify --repo copy')).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/now been finished.*No fault in 1 block/s),
  })
  expect(await text('pin ls --repo copy')).toBe(`${HELLO} recursive`)
})

describe('pin import', () => {
  it('brings back all that pin export has printed, and can be repeated', async () => {
    const [from, to] = [await withBlocks(), await shell()]
    await from.text(`pin add --name é\u{1f4e6} --meta a=b --expires 2100-01-01 ${HELLO}`)
    await from.text(`pin add -r=false ${HELLO_RAW}`)
    await from.text(`tag set --partial --meta c=d --expires 2101-01-01 users/a ${HELLO}`)
    const exported = await from.text('pin export')
    expect(exported.split('\n').map((line) => JSON.parse(line))).toEqual([
      {
        cid: HELLO,
        type: 'recursive',
        name: 'é\u{1f4e6}',
        metadata: { a: 'b' },
        expiresAt: '2100-01-01T00:00:00.000Z',
      },
      { cid: HELLO_RAW, type: 'direct' },
      {
        cid: HELLO,
        type: 'tag',
        name: 'users/a',
        partial: true,
        metadata: { c: 'd' },
        expiresAt: '2101-01-01T00:00:00.000Z',
      },
    ])
    cpSync(join(from.path, 'blocks'), join(to.path, 'blocks'), { recursive: true })
    writeFileSync(
      join(to.cwd, 'pins.json'),
      Buffer.from(`\ufeff${exported.replaceAll('\n', '\r\n')}`, 'utf16le'),
    )
    expect(await to.text('pin import pins.json')).toBe('Imported 2 pins and 1 tag.')
    expect(await to.json('pin import', { input: exported })).toMatchObject([{ pins: 2, tags: 1 }])
    expect(await to.text('pin export')).toBe(exported)
  })

  it('takes a plain list, leaves out what has expired, and names each DAG that is incomplete', async () => {
    const { run, text } = await withBlocks()
    const input = lines(ABSENT, '', HELLO, `${HELLO_RAW} direct`, `${ABSENT} indirect`, {
      cid: ABSENT,
      expiresAt: '2001-01-01',
    })
    const { code, stdout, stderr } = await run('pin import', { input })
    expect([code, String(stdout)]).toEqual([
      5,
      'Imported 2 pins and 0 tags, and left out 1 that had expired.\n',
    ])
    expect(stderr).toMatch(
      new RegExp(`^Line 1: Cannot pin ${ABSENT}: .* is missing.*\nstowage: Could not import 1 line`),
    )
    expect(await text('pin ls')).toBe(`${HELLO} recursive\n${HELLO_RAW} direct`)
  })

  it('changes nothing if any line is wrong', async () => {
    const { fails, text } = await withBlocks()
    for (const wrong of [
      'nonsense',
      '{"cid":',
      `${HELLO} recursive name`,
      { cid: HELLO, type: 'other' },
      { cid: HELLO, expire_at: '2100-01-01' },
      { cid: HELLO, expiresAt: '2100-02-31' },
      { cid: HELLO, name: 'n'.repeat(256) },
      { cid: HELLO, metadata: [] },
      { cid: HELLO, type: 'tag' },
    ])
      await fails('pin import', 2, /Line 2 cannot be imported.*[.?] Nothing has been changed/, {
        input: lines(HELLO, wrong),
      })
    expect(await text('pin export')).toBe('')
  })

  it("leaves out a tag's proxy pin in a plain list, so that nothing outlives the tag", async () => {
    const { path, run, text } = await withBlocks()
    await text(`tag set site ${HELLO}`)
    const repo = new Repo(path, { readOnly: true })
    await repo.open()
    const [{ value }] = await all(repo.datastore.query({ prefix: '/stowage/tags/' }))
    await repo.close()
    const { proxy } = JSON.parse(String(Buffer.from(value)))
    expect(await run('pin import', { input: lines(proxy, `${proxy} recursive`, HELLO_RAW) })).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('Left out 2 proxy pins of tags.'),
    })
    await text('tag rm site')
    expect(await text('pin ls')).toBe(`${HELLO_RAW} recursive`)
  })

  it('renames a pin only if the line has a name', async () => {
    const { text, json } = await withBlocks()
    await text(`pin add --name old ${HELLO}`)
    await text('pin import', { input: HELLO })
    expect(await json('pin export')).toMatchObject([{ name: 'old' }])
    await text('pin import', { input: lines({ cid: HELLO, name: 'new' }) })
    expect(await json('pin export')).toMatchObject([{ name: 'new' }])
  })

  it('never weakens a tag that the repo has with the same CID', async () => {
    const { text, json } = await withBlocks()
    await text(`tag set --meta a=b lasting ${HELLO}`)
    await text(`tag set --partial --expires 2100-01-01 passing ${HELLO}`)
    const tag = { cid: HELLO, type: 'tag' }
    const weak = { ...tag, name: 'lasting', partial: true, expiresAt: '2100-01-01' }
    await text('pin import', { input: lines(weak, { ...tag, name: 'passing' }) })
    expect(await json('pin export')).toEqual([
      { ...tag, name: 'lasting', metadata: { a: 'b' } },
      { ...tag, name: 'passing' },
    ])
  })

  it('moves a tag only when it is told to', async () => {
    const { run, text } = await withBlocks()
    await text(`tag set site ${HELLO}`)
    const input = lines({ cid: HELLO_RAW, type: 'tag', name: 'site' })
    expect(await run('pin import', { input })).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('--move-tags'),
    })
    expect(await text('tag get site')).toBe(HELLO)
    await text('pin import --move-tags', { input })
    expect(await text('tag get site')).toBe(HELLO_RAW)
  })
})
