import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Repo } from '@stowage/repo'
import { unixfs } from '@stowage/unixfs'
import { expect, it } from 'vitest'
import { thinned } from '../../../testing/sweeps.js'
import { shell } from './shell.js'

const DEEP = '['.repeat(20_000) + ']'.repeat(20_000)

it.each(
  thinned(
    [
      ['repo/config', `{"a":${DEEP}}`, 'config show', 1],
      ['repo/datastore_spec', `{"a":${DEEP}}`, 'stat', 1],
      ['given.json', `{"a":${DEEP}}`, 'init --repo new given.json', 2],
      ['serve.toml', `a = ${DEEP}`, 'serve --config serve.toml', 1],
    ],
    4,
  ),
)('names %s and the limit when it is nested too deeply', async (file, text, command, code) => {
  const { cwd, path, fails } = await shell()
  writeFileSync(join(file.startsWith('repo/') ? join(path, '..') : cwd, file), text)
  await fails(command, code, new RegExp(`${file}"? is nested more than 1000 levels deep`))
})

it.each(
  thinned(
    [
      ['config datastore.storagemax 5GB', 2, /has "Datastore", which Kubo takes for the same as "datastore"/],
      ['config Addresses.api /ip4/127.0.0.1/tcp/1', 2, /has "Addresses.API"/],
      [`config --json a {"b":${DEEP}}`, 2, /nested more than 1000 levels deep/],
      ['add --inline --inline-limit 129', 2, /--inline-limit is at most 128/],
      ['ls --cid-base base7', 2, /Expected a multibase/],
      ['init --repo new --profile server,badgerds', 1, /badger, which Stowage can read but not write/],
      ['init --repo new --profile flatfs-pebbleds', 1, /pebble, which Stowage can read but not write/],
      ['init --repo new --profile sever', 2, /no profile "sever". Use server/],
    ].map(([command, ...rest]) => [command.slice(0, 50), command, ...rest]),
    4,
  ),
)('refuses %s, and changes nothing', async (_, command, code, message) => {
  const { cwd, path, fails } = await shell()
  const before = readFileSync(join(path, 'config'), 'utf8')
  await fails(command, code, message)
  expect(readFileSync(join(path, 'config'), 'utf8')).toBe(before)
  expect(existsSync(join(cwd, 'new'))).toBe(false)
})

it('get names the flag that lets a DAG stand for more, and goes by it', async () => {
  const { path, fails } = await shell()
  const repo = new Repo(path)
  await repo.open()
  const fs = unixfs(repo)
  const folder = await fs.directory()
  let cid = await folder.save({ pin: false })
  for (let n = 0; n < 60; n++) {
    for (const name of ['a', 'b']) await folder.add(name, cid, { overwrite: true })
    cid = await folder.save({ pin: false })
  }
  await repo.close()
  await fails(
    `get ${cid} --max-expansion 200`,
    1,
    /more than 2\^53 entries.*limit is 200 times.*raise --max-expansion/,
  )
})
