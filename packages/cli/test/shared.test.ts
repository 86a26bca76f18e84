import { join } from 'node:path'
import { startPeer } from '@stowage/cluster'
import { expect, it, onTestFinished } from 'vitest'
import { block, errorOf } from '../../../testing/data.js'
import { tempFolder } from '../../../testing/folders.js'
import { openedSharer } from '../../../testing/sharers.js'
import { upTo } from '../../../testing/sweeps.js'
import { HELLO, shell } from './shell.js'

const HELLO_TEXT = { input: 'hello world\n' }

it.each(['flatfs', 'pack'])(
  'changes, collects and backs up a repo on %s beside a program that shares it',
  async (blocks) => {
    const { path, text } = await shell(blocks)
    const app = await openedSharer(path)
    await app.run("hold('held')")
    expect(await text('add -Q --no-pin', HELLO_TEXT)).toBe(HELLO)
    for (const command of [
      `pin add ${HELLO}`,
      `tag set t ${HELLO}`,
      `files cp /ipfs/${HELLO} /a`,
      'config App.name x',
      'gc',
    ])
      await text(command)
    await text('verify --set-aside')
    await text('backup copy')
    expect(await text('files read /a --repo copy')).toBe('hello world')
    expect(await text(`block get ${block('held').cid}`)).toBe('held')
    expect(
      await app.run(
        "Promise.all([repo.config.get('App.name'), repo.tags.get('t').then(({ cid }) => String(cid))])",
      ),
    ).toEqual(['x', HELLO])
  },
)

it('runs many commands at once, and loses the change of none', async () => {
  const { text } = await shell()
  const commandsOf = (n) => [
    text(`files write -e /${n}`, { input: `file ${n}` }),
    text('block put --pin', { input: `block ${n}` }),
    text(`config App.n${n} x`),
    text('gc'),
  ]
  await Promise.all(upTo(3).flatMap(commandsOf))
  expect((await text('files ls /')).split('\n')).toHaveLength(3)
  expect((await text('pin ls --type recursive')).split('\n')).toHaveLength(3)
  expect(Object.keys(JSON.parse(await text('config App')))).toHaveLength(3)
  await text('verify')
})

it('refuses a command that needs the repo to itself, and names who shares it', async () => {
  const { path, fails } = await shell()
  const app = await openedSharer(path)
  await fails(
    'convert --blocks pack',
    4,
    new RegExp(`such as process ${app.pid}. Stop them and try again.\\n`),
  )
})

it('runs beside a cluster peer, whose repo no second peer can take', async () => {
  const [{ text, fails }, data] = [await shell(), tempFolder()]
  const start = () => startPeer({ data, listen: { api: '0', pinning: '0', peers: '0' } })
  const peer = await start()
  onTestFinished(() => peer.close())
  await text(`cluster add --wait --api ${peer.urls.api}`, HELLO_TEXT)
  const repo = `--repo ${join(data, 'repo')}`
  await fails(`pin rm ${HELLO} ${repo}`, 1, /belongs to the cluster peer/)
  await text(`block put ${repo}`, { input: 'garbage' })
  expect(await text(`gc -q ${repo}`)).toBe(String(block('garbage').cid))
  expect(await text(`cat ${HELLO} ${repo}`)).toBe('hello world')
  expect((await errorOf(start())).message).toMatch(/is locked by another cluster peer/)
  await peer.close()
  await text(`pin rm ${HELLO} ${repo}`)
})
