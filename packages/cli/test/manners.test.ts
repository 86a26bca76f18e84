import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { text as textOf } from 'node:stream/consumers'
import { Repo } from '@stowage/repo'
import { expect, it, vi } from 'vitest'
import { all, block } from '../../../testing/data.js'
import { run, start } from '../../../testing/processes.js'
import { describeWithProgram } from '../../../testing/requirements.js'
import { STOWAGE } from '../../../testing/stowage.js'
import { upTo } from '../../../testing/sweeps.js'
import { noise } from '../../../testing/trees.js'
import { createProgram } from '../src/program.js'
import { HELLO, shell } from './shell.js'

const started = (path, ...args) =>
  start(process.execPath, [STOWAGE, '--repo', path, ...args], { stdio: 'pipe' })

it('has help with an example for every command', async () => {
  const due = [...createProgram().commands]
  expect(due.map((command) => command.name()).join(' ')).toBe(
    'init add cat ls get files block pin tag dag fetch config stat gc verify salvage backup migrate convert ds gateway serve cluster',
  )
  for (const command of due) {
    let help = ''
    command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp()
    expect(help).toMatch(/\nExamples:\n {2}.*stowage /)
    due.push(...command.commands)
  }
  expect(due.map((command) => `${command.parent.name()} ${command.name()}`)).toContain('dag export')
  expect(await (await shell()).text('cluster pin add --help')).toMatch(
    /\nExamples:\n {2}stowage cluster pin add /,
  )
})

it.each([
  ['ad', 2, /Did you mean add/],
  ['add --chunker x -', 2, /size-BYTES/],
  ['add absent', 3, /no file or folder "absent"/],
  ['add /dev/stdin', 2, /Pipe the data in/],
  ['repo gc', 2, /stat, gc, verify/],
  ['add .', 2, /Pass -r/],
  ['cat nonsense', 2, /does not begin with a CID/],
  [`cat -o x ${HELLO}`, 2, /whole number/],
  [`cat ${HELLO}`, 3, /no block/],
  [`pin add ${HELLO}`, 5, /is missing/],
  [`pin rm ${HELLO}`, 3, /stowage pin ls CID/],
  ['stat --repo absent', 3, /or run stowage init to make one/],
  ['init', 1, /already a repo .* Use it as it is/],
])('fails %s with code %i and one line that has the way out', async (command, code, message) => {
  await (await shell()).fails(command, code, message)
})

it('gives an error as JSON too', async () => {
  const { stdout, stderr } = await (await shell()).run(`--json cat ${HELLO}`)
  expect([String(stdout), JSON.parse(stderr)]).toEqual([
    '',
    { code: 'ERR_NOT_FOUND', error: expect.stringContaining(HELLO) },
  ])
})

it('reads beside another holder of the repo, and names that holder when it has to write', async () => {
  const { path, text, fails } = await shell()
  await text('add', { input: 'hello world\n' })
  await using repo = new Repo(path)
  await repo.open()
  expect(await text(`cat ${HELLO}`)).toBe('hello world')
  await text('stat')
  expect(await text('pin ls')).toBe(`${HELLO} recursive`)
  await fails('gc', 4, new RegExp(`locked by .*${process.pid}.* try again\\. .* use ipfs repo gc\\.\n`))
  await fails('ds rm /a', 4, /No ipfs command does this job/)
})

it('overwrites nothing unasked', async () => {
  const { cwd, text, fails } = await shell()
  await text('add', { input: 'hello world\n' })
  writeFileSync(join(cwd, 'mine'), 'precious')
  await fails(`get -o mine ${HELLO}`, 1, /mine already exists.*--force/)
  await text(`get -f -o mine ${HELLO}`)
})

it('lets no name send a command to the terminal, or start a line', async () => {
  const { cwd, text, run } = await shell()
  const name = 'a\x1b[2J\x9b\u202e\nb'
  mkdirSync(join(cwd, 'in'))
  writeFileSync(join(cwd, 'in', name), '')
  const root = await text(`add -rQ --pin-name ${name} in`)
  await text(`config Note ${name}`)
  await text(`ds put /${name} x`)
  await text(`get ${root}`)
  const commands = [
    'add -r in',
    `ls ${root}`,
    'pin ls --names',
    'config Note',
    'config',
    'ds ls',
    `get ${root}`,
    `cat ${root}/${name}x`,
    name,
  ]
  for (const command of commands.flatMap((command) => [command, `--json ${command}`])) {
    const { stdout, stderr } = await run(command)
    expect(stdout + stderr, command).toContain('[2J')
    expect(stdout + stderr, command).not.toMatch(/(?!\n)\p{C}|\nb/u)
  }
  expect(JSON.parse(await text(`ls --json ${root}`)).name).toBe(name)
})

it('ends quietly when its reader has gone, and still finishes a change', async () => {
  const { cwd, path, text } = await shell()
  const cid = await text('add -Q', { input: noise('a', 3_000_000) })
  for (const name of ['a', 'b']) writeFileSync(join(cwd, name), name)
  for (const args of [
    ['cat', cid],
    ['add', '-w', join(cwd, 'a'), join(cwd, 'b')],
  ]) {
    const { child, exited } = started(path, ...args)
    child.stdout.destroy()
    expect([await textOf(child.stderr), await exited]).toEqual(['', [0, null]])
  }
  expect((await text('pin ls -t recursive')).split('\n')).toHaveLength(2)
})

it.each([['add'], ['dag', 'import'], ['block', 'put']])(
  '%s stops cleanly at Ctrl-C while it waits for input',
  async (...args) => {
    const { path, text } = await shell()
    const { child, exited } = started(path, ...args)
    await vi.waitFor(() => expect(existsSync(join(path, 'blocks/.temp'))).toBe(true), { timeout: 30_000 })
    child.kill('SIGINT')
    expect([await textOf(child.stderr), await exited]).toEqual(['', [130, null]])
    expect(['repo.lock', 'blocks/.temp'].filter((name) => existsSync(join(path, name)))).toEqual([])
    expect(await text('pin ls')).toBe('')
  },
)

it('prints all of a long list, and all results that come before a failure', async () => {
  const { path, run } = await shell()
  const blocks = upTo(1500).map((n) => block(`${n}`))
  const repo = new Repo(path, { sync: false })
  await repo.open()
  await all(repo.blocks.putMany(blocks))
  await all(repo.pins.addMany(blocks.map(({ cid }) => cid)))
  await repo.close()
  const linesOf = ({ stdout }) => String(stdout).trimEnd().split('\n')
  const cids = blocks.map(({ cid }) => String(cid))
  expect(linesOf(await run('pin ls -q')).sort()).toEqual(cids.toSorted())
  const failed = await run(`pin ls -q -t recursive ${cids.slice(0, 20).join(' ')} ${HELLO}`)
  expect([linesOf(failed), failed.code > 0]).toEqual([cids.slice(0, 20), true])
})

it('stops at Ctrl-C while a named pipe has no writer, and at an error while its input is open', async () => {
  const { cwd, path } = await shell()
  await run('mkfifo', [join(cwd, 'pipe')])
  const adding = started(path, 'add', join(cwd, 'pipe'))
  await vi.waitFor(() => expect(existsSync(join(path, 'blocks/.temp'))).toBe(true), { timeout: 30_000 })
  await adding.kill('SIGINT')
  expect(existsSync(join(path, 'repo.lock'))).toBe(false)
  const reading = started(path, 'cat')
  reading.send('nonsense')
  expect(await reading.exited).toEqual([2, null])
})

const SCRIPT = { found: spawnSync('script', ['--version']).status === 0, install: 'apt-get install bsdutils' }

describeWithProgram('on a terminal', SCRIPT, () => {
  it('shows progress, which a pipe does not get, and refuses to wait for input or to print a CAR', async () => {
    const { path, run: piped } = await shell()
    const env = { ...process.env, IPFS_PATH: path, NODE: process.execPath, STOWAGE }
    const inTerminal = async (line) => (await run('script', ['-qc', line, '/dev/null'], { env })).stdout
    const slowly = '(for n in 1 2 3 4 5 6; do head -c 300000 /dev/zero; sleep 0.3; done; sleep 0.3)'
    expect(await inTerminal(`${slowly} | "$NODE" "$STOWAGE" add`)).toMatch(/\r[\d.]+ [kM]B .*\[Kadded Qm/s)
    expect((await piped('add', { input: noise('a', 30_000_000) })).stderr).toBe('')
    expect(await inTerminal('"$NODE" "$STOWAGE" add')).toContain('or pipe it in')
    expect(await inTerminal(`"$NODE" "$STOWAGE" dag export ${HELLO}`)).toContain('Send it to a file')
  })
})
