import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { Repo } from '@stowage/repo'
import { CID } from 'multiformats/cid'
import { describe, expect, it } from 'vitest'
import { key } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { run } from '../../../testing/processes.js'
import { STOWAGE, stowage } from '../../../testing/stowage.js'
import { treeAt } from '../../../testing/trees.js'
import { BLOCK_KINDS, fileOf } from '../../repo/test/repos.js'
import { HELLO, HELLO_RAW, shell } from './shell.js'

describe('the repo', () => {
  it('is --repo, or else IPFS_PATH, or else ~/.ipfs', async () => {
    const HOME = tempFolder()
    const made = async (args, env) =>
      JSON.parse((await stowage(['init', '--json', ...args], { env: { HOME, ...env } })).stdout).path
    expect(await made([])).toBe(join(HOME, '.ipfs'))
    expect(await made([], { IPFS_PATH: '~/second' })).toBe(join(HOME, 'second'))
    expect(await made(['--repo', join(HOME, 'third')], { IPFS_PATH: '~/second' })).toBe(join(HOME, 'third'))
  })

  it('is packed with --blocks pack, and is not made with an unknown store', async () => {
    const { cwd, text, fails } = await shell()
    await fails('init --repo new --blocks packed', 2, /^stowage: --blocks is flatfs or pack, not "packed"\./)
    expect(existsSync(join(cwd, 'new'))).toBe(false)
    await text('init --repo new --blocks pack')
    expect(existsSync(join(cwd, 'new/blocks/journal'))).toBe(true)
  })

  it.each(['utf8', 'utf16le'])('is made with a config in %s, with a mark and CRLF', async (encoding) => {
    const env = { IPFS_PATH: tempFolder() }
    await stowage(['init', '-'], { env, input: Buffer.from('\ufeff{\r\n"Note": "é"}\r\n', encoding) })
    expect(String((await stowage(['config', 'Note'], { env })).stdout)).toBe('é\n')
  })
})

it.each(BLOCK_KINDS)('adds, lists, prints and gets a folder, on %s', async (blocks) => {
  const { cwd, text, json } = await shell(blocks)
  mkdirSync(join(cwd, 'site/sub'), { recursive: true })
  writeFileSync(join(cwd, 'site/sub/hello'), 'hello world\n')
  const lines = (await text('add -r site')).split('\n').map((line) => line.split(' '))
  expect(lines.map(([word, , path]) => `${word} ${path}`)).toEqual([
    'added site/sub/hello',
    'added site/sub',
    'added site',
  ])
  const [file, sub, root] = lines.map(([, cid]) => cid)
  expect([file, await text('add -r -Q site')]).toEqual([HELLO, root])

  expect(await text(`ls ${root}`)).toMatch(new RegExp(`^${sub} +- sub/$`))
  expect(await json(`ls -r /ipfs/${root}`)).toMatchObject([
    { path: 'sub', type: 'directory' },
    { path: 'sub/hello', cid: HELLO, size: 12 },
  ])
  expect(await text(`cat -o 6 -l 11 ${root}/sub/hello ${HELLO}`)).toBe('world\nhello')
  expect(await text('cat', { input: `${HELLO}\r\n` })).toBe('hello world')
  await text(`get ${root}/sub`)
  expect(await text(`get ${HELLO} -o site`)).toBe(`Saved site/${HELLO}`)
  expect(treeAt(join(cwd, 'sub'), { metadata: false })).toEqual(
    treeAt(join(cwd, 'site/sub'), { metadata: false }),
  )
})

it('adds standard input, and hashes without a repo', async () => {
  const { text, json } = await shell()
  const input = 'hello world\n'
  expect(String((await stowage(['add', '-Q', '--only-hash', '--cid-version', '1'], { input })).stdout)).toBe(
    `${HELLO_RAW}\n`,
  )
  expect(await text('add --pin=false -', { input })).toBe(`added ${HELLO} ${HELLO}`)
  expect(await text('pin ls')).toBe('')
  const [, { cid }] = await json('add -w --stdin-name hi --pin-name mine', { input })
  expect(await text(`cat ${cid}/hi`)).toBe('hello world')
  expect(await text('pin ls --name min')).toBe(`${cid} recursive mine`)
})

it.each(BLOCK_KINDS)('puts, pins, collects and removes blocks, on %s', async (blocks) => {
  const { text, json, fails } = await shell(blocks)
  expect(await text('block put', { input: 'hello world\n' })).toBe(HELLO_RAW)
  expect([await text(`block get ${HELLO_RAW}`), await json(`block stat ${HELLO_RAW}`)]).toEqual([
    'hello world',
    [{ cid: HELLO_RAW, size: 12 }],
  ])
  expect(await text(`pin add -r=false --meta a=b=c --expires 2100-01-01 ${HELLO_RAW}`)).toMatch(
    /directly until 2100/,
  )
  expect(await json('pin ls')).toEqual([
    { cid: HELLO_RAW, type: 'direct', metadata: { a: 'b=c' }, expiresAt: '2100-01-01T00:00:00.000Z' },
  ])
  await fails(`block rm -f ${HELLO_RAW}`, 1, /keeps it.*--even-if-pinned/)

  const loose = await text('block put', { input: 'loose' })
  expect(await json('stat --garbage')).toMatchObject([{ numObjects: 2, garbage: { blocks: 1, bytes: 5 } }])
  expect([await text('gc --dry-run'), await text('gc -q'), await text('block ls')]).toEqual([
    `would remove ${loose}`,
    loose,
    HELLO_RAW,
  ])
  expect(await text(`pin rm --free ${HELLO_RAW}`)).toBe(`unpinned ${HELLO_RAW}, and removed 1 block`)
  await fails(`block rm ${HELLO_RAW}`, 3, /no block/)
  await fails('block put', 2, /larger than 2.1 MB/, { input: Buffer.alloc(2 ** 21 + 1) })
})

it('takes the lock only after its input, so that one command can feed another', async () => {
  const { path, text, fails } = await shell()
  await text('add', { input: 'hello world\n' })
  await fails(`pin rm -r=false ${HELLO}`, 1, /pinned recursively/)
  const env = { IPFS_PATH: path, NODE: process.execPath, STOWAGE }
  await run('/bin/sh', ['-c', '(/bin/sleep 1; "$NODE" "$STOWAGE" pin ls -q) | "$NODE" "$STOWAGE" pin rm'], {
    env,
  })
  expect([await text('pin ls'), await text('pin rm')]).toEqual(['', ''])
})

it('gives the sizes of all pins and of MFS, although one pin is incomplete', async () => {
  const { path, run, text, fails } = await shell()
  await fails(`dag stat ${HELLO}`, 3, /There is no block/)
  const sound = await text('block put --pin', { input: 'sound' })
  const inMfs = await text('block put', { input: 'in MFS' })
  await text('add', { input: 'hello world\n' })
  const repo = new Repo(path)
  await repo.open()
  await repo.datastore.put(key('/local/filesroot'), CID.parse(inMfs).bytes)
  await repo.blocks.delete(CID.parse(HELLO), { force: true })
  await repo.close()

  const shown = await run('pin ls --size')
  expect(String(shown.stdout)).toMatch(
    new RegExp(`5 B  ${sound} recursive\n.* 0 B  ${HELLO} recursive \\(incomplete\\)`),
  )
  expect(shown).toMatchObject({ code: 5, stderr: expect.stringContaining('another 6 B in 1 block') })
  const [remark] = (await run('pin ls --size --json')).stderr.split('\n')
  expect(JSON.parse(remark)).toEqual({ others: { blocks: 1, bytes: 6 } })
  expect((await run(`pin ls --size ${sound}`)).code).toBe(0)
})

it('moves a DAG between repos as a CAR', async () => {
  const [from, to] = [await shell(), await shell()]
  await from.text('add', { input: 'hello world\n' })
  const car = (await from.run(`dag export ${HELLO}`)).stdout
  await to.fails('dag import', 5, /cut short/, { input: car.subarray(0, -1) })
  writeFileSync(join(to.cwd, 'a.car'), car)
  writeFileSync(join(to.cwd, 'b.car'), 'This is not a CAR.')
  await to.fails('dag import a.car b.car', 5, /^stowage: b\.car: /)
  expect(await to.text('dag import --stats a.car')).toBe(
    `Pinned root\t${HELLO}\tsuccess\nImported 1 block (20 bytes)`,
  )
  expect(await to.text('pin ls -q')).toBe(HELLO)
})

it('verifies, and sets a damaged block aside', async () => {
  const { path, text, run } = await shell()
  await text('add', { input: 'hello world\n' })
  expect(await run('verify')).toMatchObject({
    code: 0,
    stderr: 'No fault in 1 block, in any pin or tag, or in MFS.\n',
  })
  writeFileSync(fileOf({ path }, CID.parse(HELLO)), 'xyz')
  const { code, stdout } = await run('verify --set-aside')
  expect([code, String(stdout)]).toEqual([
    5,
    expect.stringMatching(new RegExp(`^damaged \\w+, set aside\n  needed by the pin ${HELLO}\n$`)),
  ])
})

// The folders of flatfs count too.
it.each([
  ['flatfs', 51],
  ['pack', 50],
])('shows the space against the limit, on %s', async (blocks, percent) => {
  const { text, json } = await shell(blocks)
  await text('config Datastore.StorageMax 2MB')
  await text('block put', { input: Buffer.alloc(1_000_000) })
  expect(await text('stat')).toMatch(
    new RegExp(
      String.raw`\nBlocks +1\.0 MB {2}\[#{12}-{12}\] {2}1 block\nDatastore .*\nTotal +1\.0 MB .* ${percent}% of 2\.0 MB\n`,
    ),
  )
  const [{ repoSize, blocksSize, datastoreSize }] = await json('stat')
  expect([blocksSize + datastoreSize, datastoreSize > 0]).toEqual([repoSize, true])
})

it('converts and copies a repo, and finds nothing to migrate', async () => {
  const { cwd, path, text, fails } = await shell()
  await text('add', { input: 'hello world\n' })
  for (const command of ['convert --shard prefix/3', 'migrate', 'convert --copy-to copy']) await text(command)
  expect(existsSync(join(path, 'blocks/CIQ'))).toBe(true)
  expect(await text(`cat --repo ${join(cwd, 'copy')} ${HELLO}`)).toBe('hello world')
  await fails('migrate --helia-blocks absent', 2, /no folder/)
})

it('lists, gets, puts and deletes datastore keys of any bytes', async () => {
  const { text, json, fails } = await shell()
  await text('ds put /app/note hello')
  await text('ds put /app/é\\xff\\x5c', { input: Buffer.of(0xff) })
  const odd = '/app/\\xc3\\xa9\\xff\\x5c'
  expect([await text('ds ls app'), await text('ds ls /app/é')]).toEqual([`/app/note\n${odd}`, odd])
  expect([await text('ds get /app/note'), await json(`ds get ${odd}`)]).toEqual([
    'hello',
    [{ key: odd, base64: '/w==' }],
  ])
  await text(`ds rm /app/note ${odd}`)
  await fails('ds get /app/note', 3, /no key/)
})

describe('config', () => {
  it('sets text, JSON and dotted names, and refuses what Kubo would not open', async () => {
    const { text, fails } = await shell()
    await text('config --json Datastore.HashOnRead true')
    await text('config --json ["Gateway","a.example"] "5"')
    expect([
      await text('config Datastore.HashOnRead'),
      await text('config --json ["Gateway","a.example"]'),
    ]).toEqual(['true', '"5"'])
    await fails('config --json Datastore.HashOnRead 5', 2, /is a boolean/)
    await fails('config Import.CidVersion 1', 2, /does not look like text/)
    await fails('config replace new.json', 2, /no config replace/)
    await text('config --unset Datastore.HashOnRead')
    await fails('config Datastore.HashOnRead', 3, /no entry/)
    await fails('config Datastore.StorageGCWatermark 80', 2, /Pass --json/)
    await fails('config Datastore.StorageMax lots', 2, /such as 50GB/)
    await fails('config --unset Datastore', 2, /stowage convert/)
    await fails('config --json Note {', 2, /not valid JSON/)
  })

  it('prints no secret unasked, and does not lose the private key', async () => {
    const { path, text, run, fails } = await shell()
    const { PrivKey } = JSON.parse(readFileSync(join(path, 'config'))).Identity
    await text('config Pinning.RemoteServices.mine.API.Key TOKEN')
    for (const command of [
      'config',
      'config show --json',
      'config Identity',
      'config Pinning',
      'config Identity.PrivKey',
      'config ["Identity","PrivKey"]',
    ]) {
      const { stdout, stderr } = await run(command)
      for (const secret of [PrivKey, 'TOKEN']) expect(stdout + stderr).not.toContain(secret)
    }
    await fails('config --json Identity {}', 2, /lose the private key/)
    expect(await text('config Identity.PrivKey --show-secrets')).toBe(PrivKey)
  })
})

it('reads blocks that are in a LevelDB', async () => {
  const { text, json } = await shell()
  await text('add', { input: 'hello world\n' })
  await text('convert --blocks levelds')
  expect([await text('cat', { input: HELLO }), await json('stat')]).toMatchObject([
    'hello world',
    [{ numObjects: 1 }],
  ])
})

it('gc counts the bytes of the blocks alone, while it also removes lapsed pins', async () => {
  const { path, text, run } = await shell()
  const cid = CID.parse(await text('block put', { input: 'loose' }))
  await using repo = new Repo(path)
  await repo.open()
  const expiresAt = new Date(Date.now() + 1000)
  await repo.pins.add(cid, { expiresAt })
  await repo.close()
  await setTimeout(expiresAt.getTime() - Date.now())
  expect((await run('gc')).stderr).toBe('Removed 1 block, 5 B.\n')
})

it('gc says so when the pins alone are more than its target size', async () => {
  const { text, run } = await shell()
  await text('add -Q', { input: 'pinned' })
  expect((await run('gc --target-size 1GB')).stderr).toBe('Removed 0 blocks.\n')
  expect((await run('gc --target-size 1')).stderr).toMatch(
    /\nThe repo still takes .*B, more than the target\./,
  )
})

it('refuses a time that does not exist, and - as a place to write', async () => {
  const { fails } = await shell()
  for (const when of ['2097-02-30', '2097-02-29T10:00Z', '99999999999d', '2097', '2097-01-01x'])
    await fails(`pin add --expires ${when} ${HELLO}`, 2, /Expected a duration/)
  await fails(`get -o - ${HELLO}`, 2, /use cat/)
})
