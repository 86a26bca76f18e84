import { mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, it } from 'vitest'
import { freePort } from '../../../testing/ports.js'
import { start } from '../../../testing/processes.js'
import { STOWAGE } from '../../../testing/stowage.js'
import { HELLO, HELLO_RAW, shell } from './shell.js'

async function withPeer(config = '') {
  const { cwd, ...commands } = await shell()
  writeFileSync(join(cwd, 'peer.toml'), `name = "one"\n${config}\n[listen]\napi = 0\npinning = 0`)
  const peer = start(process.execPath, [STOWAGE, 'cluster', 'start', '-c', 'peer.toml'], { cwd, env: {} })
  expect(await peer.nextLine()).toMatch(/^Peer 12D3\w+ is running\.$/)
  const api = (await peer.nextLine()).split(' ').at(-1)
  const onPeer = ([name, call]) => [
    name,
    (command, ...rest) => call(`cluster ${command} --api ${api}`, ...rest),
  ]
  const { run, text, json, fails } = commands
  return {
    cwd,
    peer,
    local: commands,
    ...Object.fromEntries(Object.entries({ run, text, json, fails }).map(onPeer)),
  }
}

it('adds, lists, shows, unpins and collects on a cluster of one, which ends well on a signal', async () => {
  const { cwd, peer, text, json, local } = await withPeer()
  mkdirSync(join(cwd, 'top/empty'), { recursive: true })
  writeFileSync(join(cwd, 'top/large "é"'), Array.from({ length: 900_000 }, (_, n) => n).join())
  symlinkSync('empty', join(cwd, 'top/link'))
  const root = await text('add -r -Q --wait --name \u001b[31mtop top')
  expect(root).toBe(await local.text('add -r -Q -n top'))
  expect(await text('add --replication 1 --meta a=b', { input: 'hello world\n' })).toBe(`added ${HELLO}`)

  expect((await text(`status ${HELLO} ${root}`)).split('\n').map((line) => line.split(/ {2,}/))).toEqual([
    ['CID', 'NAME', 'COPIES', 'PEERS'],
    [HELLO, '1/1', 'one pinned'],
    [root, '\\u{1b}[31mtop', '1/1', 'one pinned'],
  ])
  expect([await text(`pin ls ${HELLO}`), await json(`pin ls ${HELLO}`)]).toMatchObject([
    `${HELLO} recursive on 1`,
    [{ metadata: { a: 'b' } }],
  ])
  expect(await text('peers ls')).toMatch(
    /^NAME +ID +STATE +PINS +FREE\none +12D3\w+ +running +\d +[\d.]+ GB$/,
  )
  expect(await text('pin rm', { input: `${HELLO}\n` })).toBe(`unpinned ${HELLO}`)
  expect([await text('recover'), await text('gc')]).toEqual(['', 'one: removed 1 block'])
  await peer.kill('SIGINT')
  expect([await peer.exited, readdirSync(join(cwd, 'stowage-cluster'))]).toEqual([
    [0, null],
    ['pinset', 'repo'],
  ])
})

it('moves the pin set through a file, as PowerShell saves it too', async () => {
  const [from, to] = [await withPeer(), await withPeer()]
  await from.text('add --name é', { input: 'hello world\n' })
  const exported = await from.text('export')
  for (const encoding of ['utf8', 'utf16le'])
    expect(await to.text('import', { input: Buffer.from(`\ufeff${exported}\r\n`, encoding) })).toBe(
      'Imported 1 pin.',
    )
  expect(await to.text('export')).toBe(exported)
})

it('names the cause of a failure', async () => {
  const { fails, text, local } = await withPeer('max_upload = "1MB"')
  await fails(`pin add --wait ${HELLO_RAW}`, 1, /one cannot pin.*No peer has given/)
  expect(await text('status --filter error,pinning,queued')).toContain(' 0/1 ')
  await fails(`pin rm ${HELLO}`, 3, /not part of the pinset/)
  await fails('pin add nonsense', 2, /not a CID/)
  await fails('add --replication 2', 1, /not enough peers/, { input: Buffer.alloc(900_000) })
  await fails('add', 1, /limit of 1.0 MB/, { input: Buffer.alloc(20_000_000) })
  await fails('add absent', 3, /no file/)
  await local.fails(`cluster id --api ${await freePort()}`, 1, /Cannot reach a peer.*--api/)
  const guarded = await withPeer('token = "a-token-of-some-length"')
  await guarded.fails('id', 1, /STOWAGE_TOKEN/)
  expect(await guarded.text('id', { env: { STOWAGE_TOKEN: 'a-token-of-some-length' } })).toContain('running')
})
